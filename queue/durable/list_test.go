package durable

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// pages follows the cursor to the end, and returns the jobs and the size of each page.
func (d *driver) pages(page Page) (all []queue.Job, sizes string) {
	d.t.Helper()
	for {
		jobs, cursor, err := d.q.Jobs(d.t.Context(), page)
		d.must(err)
		all, sizes = append(all, jobs...), fmt.Sprint(sizes, " ", len(jobs))
		if page.Cursor = cursor; cursor == "" {
			return all, sizes[1:]
		}
	}
}

func TestJobsAreListedInPages(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(10), func(t *testing.T, r *rig) {
		r.fill(250, queue.Submission{Key: "a"})
		r.fill(9_000, queue.Submission{Key: "b"})
		r.fill(3, queue.Submission{Key: "a", Delay: time.Hour})
		r.restart()

		jobs, sizes := r.pages(Page{Key: new("a")})
		equal(t, "pages", sizes, "100 100 53")
		for i, j := range jobs {
			equal(t, "body", string(j.Body), fmt.Sprintf("<%d>", i%250))
		}
		_, sizes = r.pages(Page{State: queue.Scheduled, Limit: 2})
		equal(t, "pages of a state", sizes, "2 1")
		_, sizes = r.pages(Page{Key: new("nobody")})
		equal(t, "pages of an unknown key", sizes, "0")
		_, sizes = r.pages(Page{Limit: math.MaxInt})
		equal(t, "the largest pages", sizes, strings.Repeat("1000 ", 9)+"253")
		_, _, err := r.q.Jobs(t.Context(), Page{Cursor: "nonsense"})
		refused(t, err, queue.ErrInvalid, "cursor")
	})
}

func TestAPageOfLargeJobsEndsEarly(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(20, body(strings.Repeat("x", 500*units.KiB)))
		_, sizes := r.pages(Page{})
		equal(t, "pages", sizes, "9 9 2")
	})
}

func TestKeysAreListedInPages(t *testing.T) {
	t.Parallel()
	simulate(t, pacedPerKey("1/s"), func(t *testing.T, r *rig) {
		want := []string{"", "a", "a b", "b", "paused", "é"}
		for _, key := range []string{"é", "b", "", "a b", "a"} {
			r.fill(2, queue.Submission{Key: key})
		}
		r.must(r.q.SetPaused(t.Context(), queue.Target{Key: new("paused")}, true))
		var got []string
		for page := (Page{Limit: 2}); len(got) == 0 || page.Cursor != ""; {
			keys, cursor, err := r.q.Keys(t.Context(), page)
			r.must(err)
			equal(t, "keys in the page", len(keys), 2)
			got, page.Cursor = append(got, keys[0].Key, keys[1].Key), cursor
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got the keys %q, want %q", got, want)
		}

		keys, _, err := r.q.Keys(t.Context(), Page{State: queue.Queued})
		r.must(err)
		equal(t, "keys with queued jobs", len(keys), 5)
		keys, _, err = r.q.Keys(t.Context(), Page{Key: new("b")})
		r.must(err)
		equal(t, "one key", keys[0], queue.KeyStatus{
			Key: "b", Counts: queue.Counts{Queued: 2}, Bottleneck: queue.BottleneckNoConsumers, Rate: rate("1/s"), Burst: 1, Weight: 1,
			DrainMS: 2000,
		})
		_, _, err = r.q.Keys(t.Context(), Page{Cursor: "!"})
		refused(t, err, queue.ErrInvalid, "cursor")
	})
}

func TestAListingRefusesAStateThatDoesNotExist(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
		r.submit(body(""))
		page := Page{State: queue.Cancelled + 1}
		_, _, err := r.q.Jobs(t.Context(), page)
		refused(t, err, queue.ErrInvalid, "not a state")
		_, _, err = r.q.Keys(t.Context(), page)
		refused(t, err, queue.ErrInvalid, "not a state")
	})
}

func TestStatusNamesTheBottleneck(t *testing.T) {
	t.Parallel()
	simulate(t, paced("2/s"), func(t *testing.T, r *rig) {
		is := func(want queue.Bottleneck) {
			t.Helper()
			equal(t, "bottleneck", r.q.Status().Bottleneck, want)
		}
		is(queue.BottleneckNone)
		r.fill(5, body(""))
		is(queue.BottleneckNoConsumers)
		r.next(0)
		is(queue.BottleneckRate)
		time.Sleep(700 * time.Millisecond)
		is(queue.BottleneckConsumers)
		r.setPaused(true)
		is(queue.BottleneckPaused)
		r.q.Close()
		is(queue.BottleneckUnavailable)
	})
}
