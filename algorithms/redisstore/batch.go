package redisstore

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxBatch is the steps after which a batch takes no more callers, and a script no
// more requests but those of a series. It keeps a script to a few milliseconds.
const maxBatch = 256

// A batch is the requests that go to one server in one round trip.
type batch struct {
	deadline time.Time          // that of its first request
	scripts  []*script          // in the order in which they are sent
	latest   map[string]*script // by hash tag, or under "" if keys of any slots may share a script
	callers  int
	steps    int
	done     chan struct{} // closed once every script has its answer or its error
}

// A script is one run of the Lua.
type script struct {
	keys     []string
	index    map[string]uint16 // of each key in Lua's KEYS; nil while they are few
	requests []byte
	steps    int

	answer []byte
	err    error
}

// A part is a request on its way.
type part struct {
	request
	tag string // that of its keys, or empty if keys of any slots may share a script
	err error  // set once it is over

	script *script // which runs it
	offset int     // where its outcomes begin in the script's answer
}

// add gives a part its script.
func (b *batch) add(p *part) {
	r, sc := &p.request, b.latest[p.tag]
	if sc == nil || sc.steps >= maxBatch && !r.member.follows {
		sc = &script{requests: make([]byte, 0, 96)}
		b.scripts, b.latest[p.tag] = append(b.scripts, sc), sc
	}
	sc.requests = append(sc.requests, byte(r.op), byte(len(r.steps)))
	for i := range r.steps {
		sc.requests = r.steps[i].appendTo(sc.requests, sc.indexOf(r.steps[i].key))
	}
	if r.op == opSeries {
		sc.requests = r.appendSeries(sc.requests)
	}
	p.script, p.offset = sc, sc.steps*outcomeSize
	sc.steps += len(r.steps)
	b.steps += len(r.steps)
}

func (sc *script) indexOf(key string) uint16 {
	if len(sc.keys) == 1 && sc.index == nil {
		sc.index = make(map[string]uint16, 32)
		sc.index[sc.keys[0]] = 1
	}
	index, known := sc.index[key]
	if !known {
		sc.keys = append(sc.keys, key)
		if index = uint16(len(sc.keys)); sc.index != nil {
			sc.index[key] = index
		}
	}
	return index
}

// once is a command that go-redis never sends again after it may have run.
type once struct{ *redis.StringCmd }

func (once) NoRetry() bool { return true }

// command names the script by its digest, or else carries it whole, which also
// leaves it in the server's cache.
func (sc *script) command(ctx context.Context, whole bool, now func() time.Time) once {
	args := append(make([]any, 0, len(sc.keys)+5), "evalsha", digest, len(sc.keys))
	if whole {
		args[0], args[1] = "eval", source
	}
	for i := range sc.keys {
		args = append(args, &sc.keys[i])
	}
	args = append(args, sc.requests)
	if now != nil {
		args = append(args, strconv.FormatInt(now().UnixMicro(), 10))
	}
	return once{redis.NewStringCmd(ctx, args...)}
}

func (sc *script) settle(cmd once) {
	sc.answer, sc.err = cmd.Bytes()
	if sc.err == nil && len(sc.answer) != sc.steps*outcomeSize {
		sc.err = fmt.Errorf("the script answered %d bytes for %d counters", len(sc.answer), sc.steps)
	}
}

// send runs the scripts on one server. A script is sent again only after an
// answer which says that it did not run.
func (s *Store) send(ctx context.Context, server *redis.Client, scripts []*script) {
	s.exchange(ctx, server, scripts, 0)
	// One command that carries the script loads it for those after it. Behind one
	// endpoint each shard needs its own, so each further try has more of them.
	unknown := scripts
	for whole := 1; slices.ContainsFunc(unknown, (*script).isUnknown); whole *= 8 {
		unknown = slices.DeleteFunc(slices.Clone(unknown), func(sc *script) bool { return !sc.isUnknown() })
		s.exchange(ctx, server, unknown, whole)
		if whole >= len(unknown) {
			break
		}
	}
	if s.cluster != nil {
		s.redirect(ctx, scripts)
	}
}

func (sc *script) isUnknown() bool { return isNoScript(sc.err) }

// exchange is one round trip, in which the first so many commands carry the script whole.
func (s *Store) exchange(ctx context.Context, server *redis.Client, scripts []*script, whole int) {
	if len(scripts) == 1 {
		cmd := scripts[0].command(ctx, whole > 0, s.opts.Now)
		cmd.SetErr(server.Process(ctx, cmd))
		scripts[0].settle(cmd)
		return
	}
	pipe, cmds := server.Pipeline(), make([]once, len(scripts))
	for i, sc := range scripts {
		cmds[i] = sc.command(ctx, i < whole, s.opts.Now)
		_ = pipe.Process(ctx, cmds[i]) // it only queues
	}
	_, err := pipe.Exec(ctx)
	for i, sc := range scripts {
		if err != nil && cmds[i].Err() == nil && cmds[i].Val() == "" {
			cmds[i].SetErr(err)
		}
		sc.settle(cmds[i])
	}
}
