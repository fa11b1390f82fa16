//go:build linux

package chaos

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
	"github.com/sluice/sluice/internal/wire"
)

// checks is the load on the limit. Redis may forget what was spent when its master
// changes, so each spell under one master has a key, and is judged, by itself.
type checks struct {
	r *rig

	mu       sync.Mutex
	spell    int
	epoch    string // the Sentinels' when the spell began
	grants   []history.Grant
	answered [3]time.Duration // when each node's newest check that Redis decided was sent
	peaks    []history.Peak
	judged   int
}

func (c *checks) run(ctx context.Context, node int, random *rand.Rand) {
	for pause(ctx, about(random, 100*time.Millisecond)) {
		c.mu.Lock()
		spell := c.spell
		c.mu.Unlock()
		var answer wire.CheckResponse
		sent, body := c.r.now(), fmt.Appendf(nil, `{"checks": [{"limit": "api", "key": "%d"}]}`, spell)
		err := request(ctx, timeout, http.MethodPost, c.r.nodes[node].addr+"/v1/check", body, &answer)
		if err != nil || len(answer.Results) != 1 || answer.Results[0].Degraded {
			continue
		}
		c.mu.Lock()
		if c.answered[node] = sent; answer.Allowed && spell == c.spell {
			c.grants = append(c.grants, history.Grant{Span: history.Span{Sent: sent, Answered: c.r.now()}, Units: 1})
		}
		c.mu.Unlock()
	}
}

// turn begins a new spell. It judges the last if asked to, unless a slow machine
// has made the Sentinels fail over by themselves.
func (c *checks) turn(judge bool) {
	var epoch string
	c.r.await(func() (err error) {
		_, epoch, err = c.r.master()
		return err
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if judge && epoch == c.epoch && len(c.grants) > 0 {
		c.peaks, c.judged = append(c.peaks, limit.Peak("checks", c.grants)), c.judged+len(c.grants)
	}
	c.spell, c.epoch, c.grants = c.spell+1, epoch, nil
}

// decidedSince objects until Redis has decided a new check for every node.
func (c *checks) decidedSince(since time.Duration) func() error {
	return func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		for node, sent := range c.answered {
			if sent < since {
				return fmt.Errorf("%s checks limits without Redis", c.r.nodes[node].name)
			}
		}
		return nil
	}
}
