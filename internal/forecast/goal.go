package forecast

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// GoalExamples has one goal of each kind.
var GoalExamples = []string{"refuse under 0.1%", "refuse none", "p99 wait under 30s", "park under 5%", "depth at most 500"}

var (
	goalJoint   = regexp.MustCompile(`\s+and\s+|\s*;\s*|,\s+`)
	goalPattern = regexp.MustCompile(`^(.+?)\s*(<=|≤|<|\bunder\b|\bbelow\b|\b(?:less|fewer) than\b|\bat most\b|\bwithin\b|\bnone$|\bnothing$)\s*(.*)$`)
	waitPattern = regexp.MustCompile(`^(?:wait )?(?:p(\d{1,2}(?:\.\d+)?|100)|(median)|worst|max|longest)(?: wait)?$`)
	// A share has no exponent or grouping, and a count no fraction.
	sharePattern = regexp.MustCompile(`^(\d*\.?\d+)\s*%$`)
)

type measure int

const (
	lost measure = iota
	parked
	depth
	wait
)

var measures = map[string]measure{
	"refuse": lost, "refused": lost, "refusals": lost, "deny": lost, "denied": lost, "denials": lost, "reject": lost, "rejected": lost,
	"park": parked, "parked": parked, "depth": depth, "peak depth": depth,
}

// A Goal bounds one figure of a [Report].
type Goal struct {
	text       string
	measure    measure
	percentile float64 // of a wait
	bound      float64 // a count, nanoseconds, or with share a percentage of the requests
	share      bool
	strict     bool // the bound itself is too much
}

// Goals must all be met.
type Goals []Goal

// ParseGoals reads texts such as "refuse under 0.1% and p99 wait under 30s".
func ParseGoals(texts []string) (goals Goals, err error) {
	for _, text := range goalJoint.Split(strings.ToLower(strings.Join(texts, ";")), -1) {
		goal, err := parseGoal(strings.Join(strings.Fields(text), " "))
		if err != nil {
			return nil, err
		}
		goals = append(goals, goal)
	}
	return goals, nil
}

func parseGoal(text string) (g Goal, err error) {
	unknown := fmt.Errorf(`%.60q is not a goal: write one such as "%s"`, text, strings.Join(GoalExamples, `", "`))
	parts := goalPattern.FindStringSubmatch(text)
	if parts == nil {
		return g, unknown
	}
	what, relation, amount := parts[1], parts[2], parts[3]
	g = Goal{text: text, strict: relation == "<" || relation == "under" || relation == "below" || strings.HasSuffix(relation, "than")}
	var known bool
	if g.measure, known = measures[what]; !known {
		rank := waitPattern.FindStringSubmatch(what)
		if rank == nil {
			return g, unknown
		}
		if g.measure, g.percentile = wait, 100; rank[1] != "" {
			g.percentile, _ = strconv.ParseFloat(rank[1], 64) // the pattern has checked it
		} else if rank[2] != "" {
			g.percentile = 50
		}
	}
	switch share := sharePattern.FindStringSubmatch(amount); {
	case relation == "none" || relation == "nothing":
	case g.measure == wait:
		var d time.Duration
		if d, err = units.ParseDuration(amount); err != nil {
			return g, fmt.Errorf("the goal %.60q: %w", text, err)
		}
		g.bound = float64(d)
	case share != nil:
		g.bound, err = strconv.ParseFloat(share[1], 64)
		g.share = true
	default:
		var n uint64
		n, err = strconv.ParseUint(amount, 10, 53)
		g.bound = float64(n)
	}
	if err != nil {
		return g, fmt.Errorf("the goal %.60q needs a percentage such as 0.1%% or a whole number of requests", text)
	}
	if g.strict && g.bound == 0 {
		return g, fmt.Errorf(`nothing is under 0: for the goal %.60q write "%s at most %s"`, text, what, amount)
	}
	return g, nil
}

// HarmedByRoom reports whether letting more requests wait takes the figure up.
func (g Goal) HarmedByRoom() bool { return g.measure == wait || g.measure == depth }

// missed describes the figure if it is over the bound.
func (g Goal) missed(r *Report) string {
	var figure float64
	var text string
	switch g.measure {
	case lost:
		figure, text = float64(r.lost()), fmt.Sprintf("%s of the requests (%s) would not pass", count(r.lost()), percent(r.lost(), r.Requests))
	case parked:
		figure, text = float64(r.parked), fmt.Sprintf("%s of the requests (%s) would be parked", count(r.parked), percent(r.parked, r.Requests))
	case depth:
		figure, text = float64(r.PeakDepth), fmt.Sprintf("the depth would reach %s", count(r.PeakDepth))
	case wait:
		if len(r.waits) == 0 {
			return "no request would pass"
		}
		waited, which := r.waitAt(g.percentile), fmt.Sprintf("p%v", g.percentile)
		if g.percentile == 100 {
			which = "worst"
		}
		figure, text = float64(waited), fmt.Sprintf("the %s wait would be %s", which, waited)
	}
	if g.share {
		figure = 100 * figure / float64(r.Requests)
	}
	if figure < g.bound || figure == g.bound && !g.strict {
		return ""
	}
	return text
}

// Missed describes the figures that miss their goals, and is empty if none does.
func (goals Goals) Missed(r *Report) string {
	var missed []string
	for _, g := range goals {
		if text := g.missed(r); text != "" {
			missed = append(missed, text)
		}
	}
	return strings.Join(missed, " and ")
}

func (goals Goals) String() string {
	texts := make([]string, len(goals))
	for i, g := range goals {
		texts[i] = g.text
	}
	return strings.Join(texts, " and ")
}
