package limiter

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/algorithms"
)

// A rule is the numbers of a limit, or of one of its overrides.
type rule struct {
	config algorithms.Config
	whole  *algorithms.Limit
	halves *halves
	policy string                // its item in the RateLimit-Policy header
	last   atomic.Pointer[share] // the latest that was asked for
}

// A share is one node's part of a rule.
type share struct {
	nodes int
	limit *algorithms.Limit
}

// newRule takes a valid configuration.
func newRule(name string, c *algorithms.Config) *rule {
	whole, _ := algorithms.NewLimit(*c)
	return &rule{config: *c, whole: whole, halves: halvesOf(c), policy: policyOf(name, c.Rate)}
}

// shareOf returns the part of the rule that one of so many nodes may let
// through. It is rounded down, but to no less than one request at a time.
func (r *rule) shareOf(nodes int) *algorithms.Limit {
	if nodes <= 1 || r.config.Rate.N == 0 {
		return r.whole
	}
	if s := r.last.Load(); s != nil && s.nodes == nodes {
		return s.limit
	}
	c, n := r.config, int64(nodes)
	c.Rate.N, c.Burst = max(1, c.Rate.N/n), max(1, cmp.Or(c.Burst, c.Rate.N)/n)
	slower := c
	if r.config.Rate.N < n { // one in a longer period
		slower.Rate.Period = (c.Rate.Period/time.Duration(r.config.Rate.N) + time.Microsecond - 1).Truncate(time.Microsecond) * time.Duration(n)
	}
	s := &share{nodes, r.whole}
	for _, candidate := range []algorithms.Config{slower, c} { // the longer period may be too long
		if limit, err := algorithms.NewLimit(candidate); err == nil {
			s.limit = limit
			break
		}
	}
	r.last.Store(s)
	return s.limit
}
