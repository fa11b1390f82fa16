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

// route returns the lane to the server of a key: on a cluster, the master of its slot.
func (s *Store) route(ctx context.Context, key string) (*lane, error) {
	if s.cluster == nil {
		return s.single, nil
	}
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

// checkAcross decides a call one hash tag at a time. Once a tag denies it, the
// rest are judged without spending, and those before are refunded.
func (s *Store) checkAcross(ctx context.Context, steps []step) error {
	groups, err := split(steps, func(pool *step) (int64, error) {
		look, err := s.readPool(ctx, pool)
		return look.Retry, err
	})
	if err != nil {
		return err
	}
	verb := opCheck
	for i, group := range groups {
		if err = s.do(ctx, request{op: verb, steps: group}); err != nil {
			groups = groups[:i]
			break
		}
		if !allows(group) {
			verb = opVeto
		}
	}
	if err != nil || verb == opVeto {
		s.undo(ctx, groups)
	}
	return err
}

// readPool looks at a pool. The Retry is the time until it is under half used.
func (s *Store) readPool(ctx context.Context, pool *step) (look meter.Outcome, err error) {
	err = s.do(ctx, request{op: opPeek, steps: []step{{key: pool.key, rule: pool.rule.Half(), outcome: &look}}})
	return look, err
}

// split groups steps by hash tag. For a pool that lies in another group than its
// step, it asks poolWait how long it is until that is under half used.
func split(steps []step, poolWait func(pool *step) (int64, error)) ([][]step, error) {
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
		if t := placed.terms; t != nil && t.enforcedBy > 0 {
			placed.terms = new(*t)
			placed.terms.enforcedBy = byte(place[t.enforcedBy-1] + 1)
		}
		switch {
		case pool < 0:
		case groupOf[pool] == groupOf[i]:
			placed.pool = byte(place[pool] + 1)
		default:
			wait, err := poolWait(&steps[pool])
			if err != nil {
				return nil, err
			}
			placed.pool, placed.span = poolElsewhere, wait
		}
	}
	return groups, nil
}

// undo refunds what groups have spent, in order, and brings their outcomes up to
// date. If that fails the calls are denied all the same, and the costs stay spent.
func (s *Store) undo(ctx context.Context, groups [][]step) {
	var parts []*part
	for _, group := range groups {
		var refunds []step
		for _, spend := range group {
			if o := spend.outcome; o.Spent {
				refunds = append(refunds, step{key: spend.key, rule: spend.rule, cost: spend.cost, instant: o.At, span: o.Reset, outcome: o})
			}
		}
		if refunds != nil {
			parts = append(parts, s.layout().part(opRefund, refunds))
		}
	}
	s.doAll(context.WithoutCancel(ctx), parts)
	for _, p := range parts {
		for _, refund := range p.steps {
			refund.outcome.Spent, refund.outcome.Retry, refund.outcome.Delay = false, 0, 0
		}
	}
}
