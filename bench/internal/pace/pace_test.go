package pace

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// even returns 10,000 arrivals, one every gap.
func even(gap time.Duration) []Arrival {
	arrivals := make([]Arrival, 10_000)
	for i := range arrivals {
		arrivals[i] = Arrival{At: time.Hour + time.Duration(i)*gap, Units: 1}
	}
	return arrivals
}

// bunched plants a burst that leaves the average alone: n arrivals come at the instant of the last of them.
func bunched(n int) []Arrival {
	arrivals := even(ms)
	for i := range n {
		arrivals[5000+i].At = arrivals[5000+n-1].At
	}
	return arrivals
}

func TestJudge(t *testing.T) {
	for _, c := range []struct {
		name     string
		burst    int
		arrivals []Arrival
		want     Verdict
	}{
		{"nothing", 1, nil, Verdict{}},
		{"even", 1, even(ms), Verdict{Share: 1}},
		{"slow", 1, even(2 * ms), Verdict{Share: 0.5}},
		{"a burst that just fits", 1, bunched(11), Verdict{Share: 1, Slack: 10 * ms}},
		{"a burst of one more", 1, bunched(12), Verdict{Share: 1, Slack: 11 * ms, Breaches: 1}},
		{"a burst that is allowed", 12, bunched(12), Verdict{Share: 1}},
		{"too fast only over seconds", 1, even(998 * time.Microsecond), Verdict{Share: 1.002, Slack: 19998 * time.Microsecond, Breaches: 1}},
		{"one large cost", 1, []Arrival{{0, 1}, {ms, 5000}}, Verdict{Share: 1}},
		{"a cost not waited for", 1, []Arrival{{0, 100}, {50 * ms, 1}}, Verdict{Share: 2, Slack: 50 * ms, Breaches: 1}},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := Pace{PerSecond: 1000, Burst: c.burst}.Judge(c.arrivals)
			if got.Share = math.Round(got.Share*1000) / 1000; got != c.want {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		})
	}
}

func TestSlackMatchesTryingEveryInterval(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		p := Pace{PerSecond: 2000 + 2000*random.Float64(), Burst: 1 + random.IntN(4)}
		arrivals := make([]Arrival, 100)
		var at time.Duration
		for i := range arrivals {
			at += time.Duration(random.ExpFloat64() * float64(ms))
			arrivals[i] = Arrival{At: at, Units: 1 + random.Int64N(5)}
		}
		var want float64
		for i, first := range arrivals {
			var units int64
			for _, last := range arrivals[i:] {
				units += last.Units
				excess := float64(units-last.Units-int64(p.Burst-1)) - p.PerSecond*(last.At-first.At).Seconds()
				want = max(want, excess/p.PerSecond)
			}
		}
		if got := p.Judge(arrivals).Slack.Seconds(); math.Abs(got-want) > 1e-8 {
			t.Errorf("seed %d: a slack of %v s, want %v s", seed, got, want)
		}
	}
}

func TestFullestAndGapErrors(t *testing.T) {
	at := []time.Duration{0, 10, 12, 19, 20, 40}
	if got := Fullest(at, 10); got != 3 {
		t.Errorf("the fullest interval holds %d, want 3", got)
	}
	if got, want := GapErrors(at, 10), []time.Duration{0, 8, 3, 9, 10}; !slices.Equal(got, want) {
		t.Errorf("the gap errors are %v, want %v", got, want)
	}
}
