package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/queue"
)

func parseBudgets(budgets string) (*File, error) {
	const text = "queues:\n  q:\n    rate: 1/s\n    budgets:%s\nlimits: {partner: {rate: 1/s}, own: {rate: 1/s}, other: {rate: 1/s}}\n"
	return parse("f.yaml", fmt.Appendf(nil, text, budgets), func(string) (string, bool) { return "", false })
}

func TestBudgetsAreRead(t *testing.T) {
	file, err := parseBudgets(" [{limit: partner}, {limit: own, per_key: true}]")
	if err != nil {
		t.Fatal(err)
	}
	if got := file.Queues["q"].Budgets; !slices.Equal(got, []queue.Budget{{Limit: "partner"}, {Limit: "own", PerKey: true}}) {
		t.Errorf("got %+v", got)
	}
	if !file.Limits["partner"].Budget || !file.Limits["own"].Budget || file.Limits["other"].Budget {
		t.Errorf("the limits are %+v", file.Limits)
	}
}

func TestAFaultyBudgetIsReportedOnceAtItsLine(t *testing.T) {
	for item, want := range map[string]string{
		"{limit: partnre}":               ".limit: there is no limit named partnre: did you mean partner?",
		"{limit: own}":                   ".limit: own is already in the list",
		"{per_key: true}":                ".limit: is missing",
		"{limt: partner}":                ".limt: unknown field: did you mean limit?",
		"{limit: partner, per_key: few}": ".per_key: ",
		"partner":                        ": must be a section with fields such as limit",
	} {
		_, err := parseBudgets("\n      - {limit: own}\n      - " + item)
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "f.yaml:6: queues.q.budgets") || !strings.Contains(got, want) || strings.Contains(got, "\n") {
			t.Errorf("%s: got the error %v, want one saying %q", item, err, want)
		}
	}
}
