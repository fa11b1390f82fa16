package redisstore

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"encoding/binary"
	"math"
	"net/url"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
)

var (
	//go:embed lua/state.lua
	stateLua string
	//go:embed lua/meters.lua
	metersLua string
	//go:embed lua/decide.lua
	decideLua string
	//go:embed lua/batch.lua
	batchLua string

	source = module("state", stateLua) + module("meters", metersLua) + module("decide", decideLua) + batchLua
	digest = redis.NewScript(source).Hash()
)

func module(name, body string) string { return "local function " + name + "(...)\n" + body + "end\n" }

// An op is what a request asks of the script.
type op byte

const (
	opQuick  op = iota + 1 // opCheck, for a step that [isQuick]
	opCheck                // meter.Decide
	opVeto                 // the same, in a call that is already denied
	opRefund               // Rule.Refund, and then a look
	opReset
	opPeek   // meter.Peek
	opSeries // opCheck under its steps' terms, unless an earlier request of the series rules it out
	opExists // the outcome of its one step is Allowed if a state is stored
)

// A request is one atomic operation. On the wire it is its op and its number of
// steps, a byte each, and then the steps. An opSeries ends with its member and the
// terms of each step. The answer is an outcome for each step.
type request struct {
	op     op
	member member // for opSeries
	steps  []step
}

// A member is a request's place in a series. A series lies in one script.
type member struct {
	group   uint16 // a denial by a step that is not shared rules out the later requests of this group
	follows bool   // it is not the first of its series
	vetoed  bool   // the call is already denied, as under opVeto
}

// terms are [limitstore.Terms], for a step.
type terms struct {
	maxDelay   int64
	enforcedBy byte // 1 + the index of a step in the request, or 0
	shared     bool
}

// A step is a [meter.Step] whose state is in Redis.
type step struct {
	key  string
	rule *meter.Rule
	cost int64
	pool byte // 1 + the index of its pool in the request, poolElsewhere, or 0 for none
	// For a refund, the receipt's At and Reset. For a pool elsewhere, span is the
	// time until it is under half used.
	instant, span int64
	outcome       *meter.Outcome // where the answer goes, if anywhere
	terms         *terms         // nil for none
}

const (
	poolElsewhere = 255
	outcomeSize   = 41
	// maxPlainKey is the longest key that is stored as it is, and not as its hash.
	maxPlainKey = 256
)

// isQuick reports whether the script may take its short way with a lone step.
func isQuick(s *step) bool {
	r := s.rule
	return r.Kind == meter.Smooth && r.Gap == 0 && s.pool == 0 && r.N > 0 &&
		s.cost > 0 && s.cost <= r.Soft && r.Top < (1<<52)/r.Period
}

// appendTo writes the step, whose key is KEYS[index]. Numbers go as little-endian
// doubles, which Lua reads without conversion.
func (s *step) appendTo(b []byte, index uint16) []byte {
	r := s.rule
	b = binary.LittleEndian.AppendUint16(b, index)
	for _, n := range [...]int64{s.cost, r.N, r.Period, r.Soft, r.Top, r.Size, r.Gap, s.instant, s.span} {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(n)))
	}
	return append(b, byte(r.Kind), byte(r.Slices), bit(r.Shadow), bit(r.CountDenied), s.pool)
}

// appendSeries writes what follows the steps of an opSeries.
func (r *request) appendSeries(b []byte) []byte {
	b = binary.LittleEndian.AppendUint16(b, r.member.group)
	b = append(b, bit(r.member.follows), bit(r.member.vetoed))
	for i := range r.steps {
		var t terms
		if r.steps[i].terms != nil {
			t = *r.steps[i].terms
		}
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(t.maxDelay)))
		b = append(b, t.enforcedBy, bit(t.shared))
	}
	return b
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// parseOutcome reads a byte of flags and five doubles.
func parseOutcome(b []byte) (o meter.Outcome, readable bool) {
	const allowed, spent, unreadable = 1, 2, 4
	number := func(i int) int64 { return int64(math.Float64frombits(binary.LittleEndian.Uint64(b[1+8*i:]))) }
	return meter.Outcome{
		Allowed: b[0]&allowed != 0, Spent: b[0]&spent != 0,
		At: number(0), Used: number(1), Retry: number(2), Reset: number(3), Delay: number(4),
	}, b[0]&unreadable == 0
}

// redisKey is namespace:family:name{:key}. The escaped name holds no colon and no
// brace, so no two counters share a Redis key. The hash tag is never empty and
// depends on the key alone, so all of a key's counters lie in one slot.
func (s *Store) redisKey(c call.Counter) string {
	open, key := "{:", c.Key
	if len(key) > maxPlainKey {
		sum := sha256.Sum256([]byte(key))
		open, key = "{#", base64.RawURLEncoding.EncodeToString(sum[:])
	}
	return s.opts.Namespace + ":" + string(rune(c.Family)) + ":" + url.QueryEscape(c.Name) + open + key + "}"
}
