package redisstore

import (
	"context"
	_ "embed"
	"encoding/binary"
	"errors"
	"math"
	"strconv"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

// movesAtOnce is how many counters of one call are moved at the same time.
const movesAtOnce = 8

var (
	//go:embed lua/move.lua
	moveLua    string
	moveSource = module("state", stateLua) + module("meters", metersLua) + moveLua

	_ limitstore.Mover = (*Store)(nil)
)

// Move adds counters to those under other keys, and removes them. If none of them
// exists, that takes one round trip and writes nothing. It is for Sluice's own use.
//
// Across shards a counter is first taken and then given, so it is never counted
// twice. In between other processes miss it, and if Redis fails just then it is lost.
func (s *Store) Move(ctx context.Context, moves []limitstore.Move) error {
	// Looking at the new keys too keeps a counter from being taken for a shard that is down.
	moves, err := s.filterMoves(ctx, moves, func(m *limitstore.Move) string { return m.From }, true)
	if err == nil {
		moves, err = s.filterMoves(ctx, moves, func(m *limitstore.Move) string { return m.To }, false)
	}
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(movesAtOnce)
	for i := range moves {
		group.Go(func() error {
			err := s.move(ctx, &moves[i])
			if _, refused := answerOf(err); refused {
				return nil // the counter stays, and a Redis that refuses the check too will say so then
			}
			return unavailable(err)
		})
	}
	return group.Wait()
}

func (s *Store) keyOf(m *limitstore.Move, key string) string {
	return s.redisKey(call.Counter{Name: m.Name, Key: key, Family: call.Rule(m.Limit).Kind.Family()})
}

// filterMoves returns the moves whose state under one of their keys is readable,
// or else absent if it need not exist.
func (s *Store) filterMoves(ctx context.Context, moves []limitstore.Move, key func(*limitstore.Move) string, mustExist bool) (kept []limitstore.Move, err error) {
	parts, outcomes := make([]*part, len(moves)), make([]meter.Outcome, len(moves))
	for i := range moves {
		m := &moves[i]
		parts[i] = s.layout().part(opExists, []step{{key: s.keyOf(m, key(m)), rule: call.Rule(m.Limit), outcome: &outcomes[i]}})
	}
	s.doEach(ctx, parts)
	for i, p := range parts {
		switch {
		case errors.Is(p.err, errUnreadable):
		case p.err != nil:
			return nil, p.err
		case moves[i].Limit.Size() > 0 && (outcomes[i].Allowed || !mustExist):
			kept = append(kept, moves[i])
		}
	}
	return kept, nil
}

func (s *Store) move(ctx context.Context, m *limitstore.Move) error {
	rule, from, to := call.Rule(m.Limit), s.keyOf(m, m.From), s.keyOf(m, m.To)
	if !s.layout().sharded {
		_, err := s.runMove(ctx, "move", rule, []string{from, to}, nil)
		if !isCrossSlot(err) {
			return err
		}
		s.sharded.Store(true)
	}
	contents, err := s.runMove(ctx, "take", rule, []string{from}, nil)
	if err != nil || len(contents) == 0 {
		return err
	}
	_, err = s.runMove(ctx, "give", rule, []string{to}, contents)
	if _, refused := answerOf(err); refused {
		_, _ = s.runMove(ctx, "give", rule, []string{from}, contents) // there is nowhere else to keep it
	}
	return err
}

// listOnce is [once] for an answer that is a list.
type listOnce struct{ *redis.StringSliceCmd }

func (listOnce) NoRetry() bool { return true }

// runMove runs move.lua, which describes the arguments.
func (s *Store) runMove(ctx context.Context, verb string, r *meter.Rule, keys, contents []string) ([]string, error) {
	var rule []byte
	for _, n := range [...]int64{int64(r.Kind), r.N, r.Period, r.Slices, r.Top, r.Gap} {
		rule = binary.LittleEndian.AppendUint64(rule, math.Float64bits(float64(n)))
	}
	instant := ""
	if s.opts.Now != nil {
		instant = strconv.FormatInt(s.opts.Now().UnixMicro(), 10)
	}
	args := []any{"eval", moveSource, len(keys)}
	for _, key := range keys {
		args = append(args, key)
	}
	args = append(args, rule, instant, verb)
	for _, element := range contents {
		args = append(args, element)
	}

	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	cmd := listOnce{redis.NewStringSliceCmd(ctx, args...)}
	if s.cluster == nil {
		cmd.SetErr(s.single.server.Process(ctx, cmd))
	} else {
		cmd.SetFirstKeyPos(3)
		cmd.SetErr(s.cluster.Process(ctx, cmd))
	}
	return cmd.Result()
}
