package history

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// flowing is a queue at exactly its pace of 10/s, whose requests take up to lag each way.
func flowing(lag time.Duration) *Queue {
	random := rand.New(rand.NewPCG(1, 1))
	around := func(at time.Duration) Span {
		return Span{at - time.Duration(random.Int64N(int64(lag))), at + time.Duration(random.Int64N(int64(lag)))}
	}
	q := &Queue{Name: "q", Pace: Pace{10, 1}, KeyPace: Pace{5, 1}, CostPace: Pace{20, 3}, Capacity: 100, Pulls: 100, LeaseTime: 5 * time.Second}
	for i := range 100 {
		at, id := time.Minute+time.Duration(i)*100*ms, fmt.Sprint(i)
		q.Jobs = append(q.Jobs, &Job{
			Name: id, ID: id, Seq: uint64(i), Key: fmt.Sprint(i % 2), Cost: 2, Accepted: around(at - time.Second),
			Leases: []Lease{{Pull: around(at), ID: id, Token: "first", Attempt: 1, Done: &Ending{Span: around(at + 20*ms), Confirmed: true}}},
		})
	}
	return q
}

// brimming is a bucket of 5 in which each job takes the place of one that is being cancelled.
func brimming() *Queue {
	q := &Queue{Name: "q", Capacity: 5}
	for i := range 100 {
		at := time.Duration(i) * time.Second
		q.Jobs = append(q.Jobs, &Job{
			Name: fmt.Sprint(i), ID: fmt.Sprint(i), Accepted: Span{at - 900*ms, at + ms},
			Cancel: &Ending{Span: Span{at + 5*time.Second, at + 7*time.Second}, Confirmed: true},
		})
	}
	return q
}

func TestASoundHistoryPassesHoweverSlowItsRequests(t *testing.T) {
	for _, q := range []*Queue{flowing(1), flowing(ms), flowing(300 * ms), flowing(10 * time.Second), brimming()} {
		if breaches := q.Check(); breaches != nil {
			t.Error(breaches)
		}
	}
	q := flowing(ms)
	q.Jobs[50].Leases[0].Done = &Ending{Unsure: true}
	if breaches := q.Check(); breaches != nil {
		t.Errorf("a settlement whose answer was lost: %v", breaches)
	}
}

var later, always = Span{time.Hour, time.Hour + ms}, Span{0, time.Hour}

// again gives job 50 a second lease, and returns its first.
func again(q *Queue, pull Span, attempt int) *Lease {
	j := q.Jobs[50]
	j.Leases = append(j.Leases, Lease{Pull: pull, ID: j.ID, Token: "second", Attempt: attempt})
	return &j.Leases[0]
}

// abandon has the consumer of job 50 die with it, and another finish it that much later.
func abandon(q *Queue, after time.Duration, attempt int) *Lease {
	q.Pace, q.KeyPace, q.CostPace = Pace{}, Pace{}, Pace{}
	pull := q.Jobs[50].Leases[0].Pull
	first := again(q, Span{pull.Sent + after, pull.Answered + after}, attempt)
	q.Jobs[50].Leases[1].Done, first.Done, first.Abandoned = first.Done, nil, true
	return first
}

func TestWhatACrashOrARepairAllowsPasses(t *testing.T) {
	for name, plant := range map[string]func(*Queue){
		"a lapse":                   func(q *Queue) { abandon(q, 5*time.Second, 2) },
		"a lapse after a crash":     func(q *Queue) { abandon(q, 5*time.Second, 1) },
		"a job that a repair named": func(q *Queue) { q.Jobs[50].Leases, q.Repairs = nil, []Repair{{time.Hour, []Range{{50, 50}}}} },
		"an end that a repair undid": func(q *Queue) {
			again(q, later, 1)
			q.Repairs = []Repair{{At: time.Hour - ms}}
		},
	} {
		q := flowing(ms)
		plant(q)
		if breaches := q.Check(); breaches != nil {
			t.Errorf("%s: %v", name, breaches)
		}
	}
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	for name, c := range map[string]struct {
		q     *Queue
		plant func(*Queue)
		want  Promise
	}{
		"a job never pulled":             {flowing(ms), func(q *Queue) { q.Jobs[50].Leases = nil }, Lost},
		"a job that vanished on a lease": {flowing(ms), func(q *Queue) { q.Jobs[50].Leases[0].Done.Confirmed = false }, Lost},
		"a job unknown when cancelled":   {brimming(), func(q *Queue) { q.Jobs[50].Cancel.Confirmed = false }, Lost},
		"a refused job pulled":           {flowing(ms), func(q *Queue) { q.Jobs[50].ID, q.Jobs[50].Refused = "", true }, Invented},
		"a job stored twice":             {flowing(ms), func(q *Queue) { q.Jobs[50].Leases[0].ID = "other" }, Invented},
		"an altered body":                {flowing(ms), func(q *Queue) { q.Strangers = []string{"?"} }, Invented},
		"a lease after done":             {flowing(ms), func(q *Queue) { again(q, later, 0) }, Repeated},
		"the same, to an early pull":     {flowing(ms), func(q *Queue) { again(q, always, 2) }, Repeated},
		"one attempt leased twice":       {flowing(ms), func(q *Queue) { abandon(q, 4*time.Second, 1) }, Repeated},
		"the same, after it was done":    {flowing(ms), func(q *Queue) { again(q, later, 1) }, Repeated},
		"the same, after a retry":        {flowing(ms), func(q *Queue) { abandon(q, time.Hour, 1).Retry = &Ending{Confirmed: true} }, Repeated},
		"a lease that lapses early":      {flowing(ms), func(q *Queue) { abandon(q, 4*time.Second, 2) }, Repeated},
		"one lease given twice":          {flowing(ms), func(q *Queue) { abandon(q, time.Hour, 2).Token = "second" }, Repeated},
		"one id given twice":             {brimming(), func(q *Queue) { q.Jobs[50].ID = "49" }, Invented},
		"a job that no repair named": {flowing(ms), func(q *Queue) {
			q.Jobs[50].Leases, q.Repairs = nil, []Repair{{time.Hour, []Range{{0, 49}, {51, 99}}}, {ms, []Range{{50, 50}}}}
		}, Lost},
		"a lease after done, and after a repair": {flowing(ms), func(q *Queue) {
			again(q, later, 2)
			q.Repairs = []Repair{{At: ms}}
		}, Repeated},
		"a burst of two": {flowing(ms), func(q *Queue) {
			q.KeyPace, q.CostPace, q.Jobs[51].Leases[0].Pull = Pace{}, Pace{}, q.Jobs[50].Leases[0].Pull
		}, TooFast},
		"a rate 1% too high":     {flowing(ms), func(q *Queue) { q.Pace.Rate = 9.9 }, TooFast},
		"a key out of its turn":  {flowing(ms), func(q *Queue) { q.Jobs[99].Key = "0" }, TooFast},
		"too much cost":          {flowing(ms), func(q *Queue) { q.Jobs[50].Cost, q.Jobs[60].Cost = 3, 3 }, TooFast},
		"one job too many":       {brimming(), func(q *Queue) { q.Jobs[50].Accepted.Answered -= 2 * ms }, Overfull},
		"a status over capacity": {flowing(ms), func(q *Queue) { q.MostQueued = 101 }, Overfull},
	} {
		c.plant(c.q)
		if got := c.q.Check(); len(got) != 1 || got[0].Promise != c.want {
			t.Errorf("%s: got %v, want one breach of %q", name, got, c.want)
		}
	}
}

func TestThePeakIsTheWorstOfAllIntervals(t *testing.T) {
	random, pace := rand.New(rand.NewPCG(2, 2)), Pace{40, 3}
	for range 300 {
		grants := make([]Grant, 1+random.IntN(30))
		for i := range grants {
			sent := time.Duration(random.IntN(100)) * 10 * ms
			grants[i] = Grant{Span{sent, sent + time.Duration(random.IntN(20))*10*ms}, 1 + random.IntN(3)}
		}
		var excesses []float64
		for _, first := range grants {
			for _, last := range grants {
				units := 0
				for _, g := range grants {
					if g.Sent >= first.Sent && g.Answered <= last.Answered {
						units += g.Units
					}
				}
				if units > 0 {
					excesses = append(excesses, float64(units)-3-40*((last.Answered-first.Sent).Seconds()+0.010))
				}
			}
		}
		if got, want := pace.Peak("jobs", grants), slices.Max(excesses); math.Abs(float64(got.Units)-got.Allowed-want) > 1e-9 {
			t.Fatalf("got %v, want an excess of %.3f in %v", got, want, grants)
		}
	}
}
