package config

import (
	"slices"

	"github.com/sluice/sluice/queue"
)

// readBudgets reads the limits that a queue spends as a job leaves.
func readBudgets(v *value) (budgets []queue.Budget) {
	v.list("a list such as [{limit: partner}]", func(item *value) {
		var b queue.Budget
		item.fields([]field{
			{"limit", func(v *value) { b.Limit, _ = v.limitName() }},
			{"per_key", boolean.into(&b.PerKey)},
		})
		switch {
		case item.unreadable("limit"):
		case b.Limit == "":
			item.reportAt([]string{"limit"}, "is missing: name the limit to spend")
		case slices.ContainsFunc(budgets, func(other queue.Budget) bool { return other.Limit == b.Limit }):
			item.reportAt([]string{"limit"}, b.Limit+" is already in the list: keep one of the two")
		default:
			budgets = append(budgets, b)
		}
	})
	return budgets
}

// markBudgets tells each limit whether a queue spends it.
func (f *File) markBudgets() {
	for _, q := range f.Queues {
		for _, b := range q.Budgets {
			if limit, ok := f.Limits[b.Limit]; ok {
				limit.Budget = true
				f.Limits[b.Limit] = limit
			}
		}
	}
}
