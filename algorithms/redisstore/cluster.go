package redisstore

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/algorithms/internal/meter"
)

// migrationPause is the wait before asking again for keys that are changing servers.
const migrationPause = 5 * time.Millisecond

// tagOf returns the part of a key from redisKey that chooses its slot.
func tagOf(key string) string {
	return key[strings.IndexByte(key, '{')+1 : strings.LastIndexByte(key, '}')]
}

// route returns the lane to the master of a key's slot.
func (s *Store) route(ctx context.Context, key string) (*lane, error) {
	if err := s.slots.refusal(); err != nil {
		return nil, err
	}
	bounded, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	server, err := s.cluster.MasterForKey(bounded, key) // waits only until the slots have been read once
	if ctx.Err() == nil {
		s.slots.record(err)
	}
	if err != nil {
		s.reloadSlots()
		return nil, unavailable(err)
	}
	return s.laneOf(server), nil
}

func (s *Store) laneOf(server *redis.Client) *lane {
	address := server.Options().Addr
	if known, ok := s.lanes.Load(address); ok && known.(*lane).server == server {
		return known.(*lane)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if known, ok := s.lanes.Load(address); ok && known.(*lane).server == server {
		return known.(*lane)
	}
	l := s.newLane(server)
	s.lanes.Store(address, l)
	return l
}

func (s *Store) probeSlots(ctx context.Context) error {
	_, err := s.cluster.MasterForKey(ctx, s.opts.Namespace)
	return err
}

// reloadSlots has a cluster's map of slots read again, in the background.
func (s *Store) reloadSlots() {
	if s.cluster != nil {
		s.cluster.ReloadState(s.life)
	}
}

// redirect sends again, to wherever their slots now are, the scripts that a
// server turned away without running them.
func (s *Store) redirect(ctx context.Context, scripts []*script) {
	for _, sc := range scripts {
		for len(sc.keys) > 0 && isTurnedAway(sc.err) && ctx.Err() == nil {
			if redis.IsTryAgainError(sc.err) {
				time.Sleep(migrationPause)
			}
			cmd := sc.command(ctx, true, s.opts.Now)
			cmd.SetFirstKeyPos(3)
			cmd.SetErr(s.cluster.Process(ctx, cmd))
			sc.settle(cmd)
		}
	}
}

func isTurnedAway(err error) bool {
	if err == nil {
		return false
	}
	_, moved := redis.IsMovedError(err)
	_, ask := redis.IsAskError(err)
	return moved || ask || redis.IsTryAgainError(err) || isNoScript(err)
}

func (s *Store) spansSlots(steps []step) bool {
	return s.cluster != nil && slices.ContainsFunc(steps, func(other step) bool { return tagOf(other.key) != tagOf(steps[0].key) })
}

// checkAcross decides a call one hash tag at a time. Once a tag denies it, the
// rest are judged without spending, and those before are refunded.
func (s *Store) checkAcross(ctx context.Context, steps []step) error {
	groups, err := s.split(ctx, steps)
	if err != nil {
		return err
	}
	verb := opCheck
	for i, group := range groups {
		if err = s.do(ctx, request{verb, group}); err != nil {
			groups = groups[:i]
			break
		}
		if !allows(group) {
			verb = opVeto
		}
	}
	if err != nil || verb == opVeto {
		for _, group := range groups {
			s.undo(context.WithoutCancel(ctx), group)
		}
	}
	return err
}

// split groups steps by hash tag, and reads the pools that lie in another group than their step.
func (s *Store) split(ctx context.Context, steps []step) ([][]step, error) {
	var groups [][]step
	groupOf, place := make([]int, len(steps)), make([]int, len(steps))
	for i, next := range steps {
		g := slices.IndexFunc(groups, func(group []step) bool { return tagOf(group[0].key) == tagOf(next.key) })
		if g < 0 {
			g, groups = len(groups), append(groups, nil)
		}
		groupOf[i], place[i], groups[g] = g, len(groups[g]), append(groups[g], next)
	}
	for i := range steps {
		pool, placed := int(steps[i].pool)-1, &groups[groupOf[i]][place[i]]
		switch {
		case pool < 0:
		case groupOf[pool] == groupOf[i]:
			placed.pool = byte(place[pool] + 1)
		default:
			look := step{key: steps[pool].key, rule: steps[pool].rule.Half(), outcome: new(meter.Outcome)}
			if err := s.do(ctx, request{opCheck, []step{look}}); err != nil {
				return nil, err
			}
			placed.pool, placed.span = poolElsewhere, look.outcome.Retry
		}
	}
	return groups, nil
}

// undo refunds what a group spent, and brings its outcomes up to date. If that
// fails the call is denied all the same, and the cost stays spent.
func (s *Store) undo(ctx context.Context, group []step) {
	var refunds []step
	for _, spend := range group {
		if o := spend.outcome; o.Spent {
			refunds = append(refunds, step{key: spend.key, rule: spend.rule, cost: spend.cost, instant: o.At, span: o.Reset, outcome: o})
		}
	}
	_ = s.do(ctx, request{opRefund, refunds})
	for _, refund := range refunds {
		refund.outcome.Spent, refund.outcome.Retry, refund.outcome.Delay = false, 0, 0
	}
}
