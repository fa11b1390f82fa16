//go:build linux

package chaos

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/sluice/sluice/internal/chaos/history"
	"github.com/sluice/sluice/internal/redistest"
)

var (
	faultCount = flag.Int("faults", 0, "inject this many faults; with none the test is skipped")
	jobCount   = flag.Int("jobs", 0, "go on until this many jobs have been accepted")
	seed       = flag.Uint64("seed", 0, "the seed; by default a random one")
	only       = flag.String("only", "", "the kinds of fault, separated by commas; by default all")
	binaries   = flag.String("binaries", "", "a directory with sluice and nats-server; by default they are built")
	release    = flag.String("released", "", "the commit of the last release, from which the upgrade starts")
	keep       = flag.Bool("keep", false, "keep the logs of a run that passes")
)

// A run is a rig under load.
type run struct {
	*rig
	loads    []*load
	checks   *checks
	injected []injection
	breaches []history.Breach // those that the faults themselves have found

	acceptedAtRepair int // jobs of the damaged queue, at its last repair
}

type injection struct {
	kind string
	history.Span
}

func TestChaos(t *testing.T) {
	if *faultCount == 0 {
		t.Skip("`make chaos` runs this")
	}
	if !redistest.Installed(t) {
		t.Fatal("this test needs redis-server on the PATH")
	}
	logging.Disable()
	if *seed == 0 {
		*seed = 1 + rand.Uint64N(1e9)
	}
	t.Logf("seed %d", *seed)
	r := &run{rig: startRig(t)}
	kinds := r.kinds()
	r.await(r.nodesWhole, r.natsWhole, r.redisWhole)
	stopOffering, stop := r.startLoad()
	drained := false
	defer func() {
		stop()
		r.report(drained)
	}()
	r.awaitWhole()

	// Each round has every kind once.
	random := rand.New(rand.NewPCG(*seed, 0))
	for n := 0; n < *faultCount || r.accepted() < *jobCount; n++ {
		if n%len(kinds) == 0 {
			random.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
		}
		f, target, began := kinds[n%len(kinds)], clusterShapes[random.IntN(len(clusterShapes))].name, r.now()
		t.Logf("%7.3f s  fault %d: %s (%s)", began.Seconds(), n+1, f.name, target)
		f.inject(r, target, rand.New(rand.NewPCG(*seed, random.Uint64())))
		r.awaitWhole()
		r.injected = append(r.injected, injection{f.name, history.Span{Sent: began, Answered: r.now()}})
		r.sleep(about(random, 500*time.Millisecond))
	}
	r.checks.turn(true)
	r.receiver.mendAll()
	for _, l := range r.loads {
		l.consuming.Store(true)
	}
	r.await(stopOffering, r.drained)
	drained = true
}

func (r *run) kinds() (kinds []fault) {
	for _, f := range faults {
		switch {
		case *only != "" && !slices.Contains(strings.Split(*only, ","), f.name):
		case f.name == fullDisk && !r.smallDisks:
			r.t.Logf("%s is left out: mounting a small disk takes root", f.name)
		case f.name == upgrade && r.released == "":
			r.t.Logf("%s is left out: git does not have the released commit %q", f.name, *release)
		default:
			kinds = append(kinds, f)
		}
	}
	if kinds == nil {
		r.t.Fatalf("-only %s leaves no kind of fault", *only)
	}
	return kinds
}

// startLoad returns a condition that stops the producers and holds once they have, and what stops all clients.
func (r *run) startLoad() (stopOffering func() error, stop func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	offering, endOffers := context.WithCancel(ctx)
	var producers, others sync.WaitGroup
	clients := uint64(0)
	start := func(group *sync.WaitGroup, client func(*rand.Rand)) {
		clients++
		random := rand.New(rand.NewPCG(*seed, clients))
		group.Go(func() { client(random) })
	}
	for _, s := range clusterShapes {
		r.loads = append(r.loads, newLoad(r.rig, &r.site, s))
	}
	for _, s := range loneShapes {
		r.loads = append(r.loads, newLoad(r.rig, &r.lone, s))
	}
	r.receiver.serve(r.load("hooks"))
	for _, l := range r.loads {
		for door := range l.site.doors() {
			start(&producers, func(random *rand.Rand) { l.produce(ctx, offering, door, random) })
			if l.pull > 0 {
				start(&others, func(random *rand.Rand) { l.consume(ctx, door, random) })
			}
		}
		start(&others, func(random *rand.Rand) { l.watch(ctx, random) })
		if l.cancelled() {
			start(&others, func(random *rand.Rand) { l.cancel(ctx, random) })
			start(&others, func(random *rand.Rand) { l.cancel(ctx, random) })
		}
	}
	r.checks = &checks{r: r.rig}
	r.checks.turn(false)
	for node := range r.nodes {
		start(&others, func(random *rand.Rand) { r.checks.run(ctx, node, random) })
	}
	produced, done := context.WithCancelCause(context.Background())
	go func() {
		producers.Wait()
		done(nil)
	}()
	stopOffering = func() error {
		if endOffers(); produced.Err() == nil {
			return errors.New("a producer still waits for an answer")
		}
		return nil
	}
	return stopOffering, func() {
		cancel()
		producers.Wait()
		others.Wait()
		r.receiver.close()
	}
}

func (r *run) awaitWhole() {
	r.await(r.flowing(), r.checks.decidedSince(r.now()), r.nodesWhole)
	r.await(r.natsWhole, r.redisWhole)
}

func (r *run) load(queueName string) *load {
	return r.loads[slices.IndexFunc(r.loads, func(l *load) bool { return l.name == queueName })]
}

// flowing objects until every queue but those named has let a job go from now on, and stored its end.
func (r *run) flowing(except ...string) func() error {
	since := r.now()
	return func() (err error) {
		for _, l := range r.loads {
			l.locked(func() {
				if l.lastFlow < since && l.consuming.Load() && !slices.Contains(except, l.name) {
					err = fmt.Errorf("%s releases nothing", l.name)
				}
			})
		}
		return err
	}
}

// drained objects until every queue is empty, and every client has its answers.
func (r *run) drained() error {
	for _, l := range r.loads {
		if err := l.drained(); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) breach(p history.Promise, format string, args ...any) {
	r.breaches = append(r.breaches, history.Breach{Promise: p, Detail: fmt.Sprintf(format, args...)})
}

func (r *run) accepted() (n int) {
	for _, l := range r.loads {
		n += l.accepted()
	}
	return n
}
