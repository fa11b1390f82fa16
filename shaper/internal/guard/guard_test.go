package guard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

// A rig sends requests in simulated time, and notes what became of each and when.
type rig struct {
	t       *testing.T
	guard   *Guard
	entry   *route.Entry
	start   time.Time
	running sync.WaitGroup
	mu      sync.Mutex
	events  []string
}

// simulate has the limits "all", as given, and "each", of one a minute.
func simulate(t *testing.T, all algorithms.Config, onLimit route.OnLimit, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		each := algorithms.Config{Rate: algorithms.Rate{N: 1, Period: time.Minute}}
		limits, err := limiter.New(map[string]limiter.Config{"all": {Config: all}, "each": {Config: each}}, limiter.Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer limits.Close()
		r := &rig{t: t, guard: New(limits), entry: &route.Entry{Route: route.Default(), Name: "/"}, start: time.Now()}
		r.entry.OnLimit = onLimit
		test(r)
		if l := r.guard.lines; len(l.waiting)+len(l.onRoute)+len(l.ofClient) != 0 || r.guard.Bodies.used.Load() != 0 {
			t.Errorf("left behind: %v %v %v, %d bytes", l.waiting, l.onRoute, l.ofClient, r.guard.Bodies.used.Load())
		}
	})
}

func perSecond(algorithm algorithms.Algorithm, burst int64) algorithms.Config {
	return algorithms.Config{Algorithm: algorithm, Rate: algorithms.Rate{N: 1, Period: time.Second}, Burst: burst}
}

// send starts a request whose body is its name, and returns what hangs it up.
func (r *rig) send(name string, more ...route.Counter) context.CancelFunc {
	ctx, cancel := context.WithCancel(r.t.Context())
	r.running.Go(func() {
		w, request := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", strings.NewReader(name))
		_, err := r.guard.Admit(w, request, &route.Ruling{Nearest: r.entry, Counters: append([]route.Counter{{Limit: "all"}}, more...)})
		var outcome string
		if errors.Is(err, context.Canceled) {
			outcome = ":gone"
		} else if err != nil {
			p := wire.ProblemOf(err)
			outcome = fmt.Sprintf(":%d+%d", p.Status, p.RetryAfter)
		} else if body, _ := io.ReadAll(request.Body); string(body) != name {
			r.t.Errorf("%.10s goes on with the body %.10q", name, body)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, fmt.Sprintf("%.3s%s@%v", name, outcome, time.Since(r.start)))
	})
	synctest.Wait()
	return cancel
}

func (r *rig) sendAll(names string) {
	for name := range strings.FieldsSeq(names) {
		r.send(name)
	}
}

func (r *rig) want(events string) {
	r.t.Helper()
	r.running.Wait()
	if got := strings.Join(r.events, " "); got != events {
		r.t.Errorf("got  %s\nwant %s", got, events)
	}
}

func TestHeldRequestsGoInOrderOfArrival(t *testing.T) {
	for _, limit := range []algorithms.Config{
		perSecond(algorithms.TokenBucket, 1), perSecond(algorithms.LeakyBucket, 1), perSecond(algorithms.LeakyBucket, 3),
		perSecond(algorithms.FixedWindow, 0), perSecond(algorithms.SlidingLog, 0),
	} {
		simulate(t, limit, route.Hold, func(r *rig) {
			r.sendAll("a b c d")
			time.Sleep(time.Second) // e comes at the very instant of b's turn
			r.sendAll("e f")
			r.want("a@0s b@1s c@2s d@3s e@4s f@5s")
		})
	}
}

func TestOneWhoHangsUpCostsNobodyATurn(t *testing.T) {
	for _, limit := range []algorithms.Config{perSecond(algorithms.TokenBucket, 1), perSecond(algorithms.LeakyBucket, 10)} {
		simulate(t, limit, route.Hold, func(r *rig) {
			r.send("a")
			first := r.send("b")
			r.send("c")
			later := r.send("d")
			r.send("e")
			time.Sleep(300 * time.Millisecond)
			first()
			time.Sleep(300 * time.Millisecond)
			later()
			r.want("a@0s b:gone@300ms d:gone@600ms c@1s e@2s")
		})
	}
}

func TestARequestIsHeldNoLongerThanMaxHold(t *testing.T) {
	simulate(t, perSecond(algorithms.TokenBucket, 1), route.Hold, func(r *rig) {
		r.entry.MaxHold = 1500 * time.Millisecond
		r.sendAll("a b")
		time.Sleep(time.Second + time.Millisecond)
		r.send("c")
		r.send("d") // its turn would come at 3s, which is known at 2s
		r.running.Wait()
		if got := strings.Join(r.events, " "); got != "a@0s b@1s c@2s d:429+1@2s" && got != "a@0s b@1s d:429+1@2s c@2s" {
			t.Error(got)
		}
	})
}

func TestOneBehindALongerHoldLeavesAtItsOwnDeadline(t *testing.T) {
	simulate(t, algorithms.Config{Rate: algorithms.Rate{N: 1, Period: 5 * time.Second}}, route.Hold, func(r *rig) {
		r.sendAll("a b")
		r.entry = &route.Entry{Route: r.entry.Route, Name: "/brief"}
		r.entry.MaxHold = time.Second
		r.send("c")
		r.want("a@0s c:429+4@1s b@5s")
	})
}

func TestHeldRequestsAreBounded(t *testing.T) {
	simulate(t, perSecond(algorithms.TokenBucket, 1), route.Hold, func(r *rig) {
		r.entry.MaxHeld = 2
		r.sendAll("a " + strings.Repeat("b", maxHeldBody+1) + " c d e")
		if held := r.guard.Held("/"); held != 2 {
			t.Errorf("%d are held, want 2", held)
		}
		r.want("a@0s bbb:429+1@0s e:429+1@0s c@1s d@2s")
	})
}

func TestAKeyThatWaitsForItselfHoldsUpNoOther(t *testing.T) {
	simulate(t, perSecond(algorithms.TokenBucket, 1), route.Hold, func(r *rig) {
		r.entry.MaxHold, r.entry.MaxHeld = time.Hour, 4
		for _, name := range []string{"a1", "a2", "a3", "a4", "b1", "c1"} { // a4 would make it more than half the room
			r.send(name, route.Counter{Limit: "each", Key: name[:1]})
		}
		r.want("a1@0s a4:429+60@0s b1@1s c1@2s a2@1m0s a3@2m0s")
	})
}

func TestALeakyBucketsDelayIsWaitedOutOnAnyRoute(t *testing.T) {
	simulate(t, perSecond(algorithms.LeakyBucket, 3), route.Reject, func(r *rig) {
		r.sendAll("a b")
		last := r.send("c")
		r.send("d")
		last()
		synctest.Wait()
		r.send("e")
		r.want("a@0s d:429+1@0s c:gone@0s b@1s e@2s")
	})
}

func TestDrainAnswersThoseWhoWait(t *testing.T) {
	simulate(t, perSecond(algorithms.TokenBucket, 1), route.Hold, func(r *rig) {
		r.sendAll("a b")
		r.guard.Drain()
		r.want("a@0s b:503+1@0s")
	})
}
