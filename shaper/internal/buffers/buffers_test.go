package buffers

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// take reports whether a new request of the share finds room, which it then keeps.
func take(s *Share, bytes int) bool {
	r := s.Reservation()
	return r.Resize(bytes) == nil
}

func TestFloodedSharesLeaveAsMuchAsEachHolds(t *testing.T) {
	const request = 16 * units.KiB
	for _, flooded := range []int{1, 2, 10, 200} {
		var pool Pool
		shares := make([]*Share, flooded)
		for i := range shares {
			shares[i] = pool.Share(fmt.Sprint(i))
		}
		for more := true; more; {
			more = false
			for _, s := range shares {
				more = take(s, request) || more
			}
		}
		each := Limit / (flooded + 1)
		for _, s := range shares {
			if got := int(s.used.Load()); got < each-2*request || got > each+2*request {
				t.Fatalf("one of %d flooded shares holds %d bytes, want %d", flooded, got, each)
			}
		}
		if !take(pool.Share("calm"), 512*units.KiB) {
			t.Errorf("beside %d flooded shares another has no room", flooded)
		}
	}
}

func TestOneRequestMayTakeMostButNotAll(t *testing.T) {
	var pool Pool
	r := pool.Share("batches").Reservation()
	err := r.Resize(Limit - maxWeight + 1)
	if !errors.Is(err, queue.ErrUnavailable) || !strings.Contains(err.Error(), "more batches") || !strings.Contains(err.Error(), "256MiB") || pool.Used() != 0 {
		t.Errorf("got %v, with %d bytes used", err, pool.Used())
	}
	const largestBatch = 200 * units.MiB
	if r.Resize(largestBatch) != nil || !take(r.share, units.MiB) || !take(pool.Share("others"), units.MiB) {
		t.Error("the largest batch should be taken, and leave room in its own share and in others")
	}
}

func TestRequestsThatRaceStayWithinTheBound(t *testing.T) {
	var pool Pool
	var requests sync.WaitGroup
	for i := range 64 {
		share := pool.Share(fmt.Sprint(i))
		requests.Go(func() {
			for range 100 {
				take(share, units.MiB)
			}
		})
	}
	requests.Wait()
	if pool.Used() > Limit || pool.Used() < Limit/2 {
		t.Errorf("%d bytes are used", pool.Used())
	}
}

func TestAwaitWaitsForRoomButNotForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		share := new(Pool).Share("pages")
		first, second, began := share.Reservation(), share.Reservation(), time.Now()
		first.Force(Limit)
		err := second.Await(t.Context(), 1)
		if err == nil || time.Since(began) != awaitAtMost {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
		time.AfterFunc(awaitAtMost/2, first.Release)
		err = second.Await(t.Context(), 1)
		if err != nil {
			t.Error(err)
		}
	})
}
