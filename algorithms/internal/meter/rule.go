package meter

import "math/bits"

// MaxCount bounds every count. It leaves the Lua twin room to add 61 slices, or
// to multiply by 64, within 2^53.
const MaxCount = 100_000_000_000_000

// A Kind is a way to meter. The numbers are part of the protocol with the Lua twin.
type Kind uint8

// The kinds.
const (
	Smooth   Kind = iota + 1 // a token bucket that refills continuously
	Leaky                    // the same, and each request waits for those before it
	Interval                 // a token bucket that refills at each window's start
	Fixed                    // the same, and each refill is complete
	Log
	Sliced
)

// Families lists every value of [Kind.Family].
const Families = "bflc"

// Family names the kinds that can read each other's state. Stores keep each
// family's state apart, so that nodes which disagree about a limit's algorithm
// cannot wipe each other's counts.
func (k Kind) Family() byte { return " bbbflc"[k] }

// A Rule is a valid limit in the units of this package.
type Rule struct {
	Kind        Kind
	CountDenied bool
	Shadow      bool
	N, Period   int64
	Slices      int64
	Gap         int64
	// Size ≤ Soft ≤ Top ≤ MaxCount.
	Size int64 // the limit proper
	Soft int64 // the ceiling at any time
	Top  int64 // the ceiling while the pool is under half used
}

// Half returns a rule under which a peek's Retry is the time until a counter of
// r is under half used.
func (r *Rule) Half() *Rule {
	half := *r
	half.Soft, half.Gap = r.underHalf()+1, 0
	return &half
}

// underHalf is the highest level that is less than half of the size.
func (r *Rule) underHalf() int64 { return (r.Size - 1) / 2 }

// Sealed hides a Rule, so that a public type can be defined as one without
// showing its fields.
type Sealed struct{ rule Rule }

// Seal wraps r.
func Seal(r Rule) *Sealed { return &Sealed{r} }

// Rule returns what was sealed, which must not be changed.
func (s *Sealed) Rule() *Rule { return &s.rule }

// MulDiv returns the quotient and remainder of (a×b + c) / d, for numbers that
// are not negative. A quotient too large for any use comes back as 2^62.
func MulDiv(a, b, c, d int64) (quotient, remainder int64) {
	const huge = 1 << 62
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	lo, carry := bits.Add64(lo, uint64(c), 0)
	if hi += carry; hi >= uint64(d) {
		return huge, 0
	}
	q, r := bits.Div64(hi, lo, uint64(d))
	return int64(min(q, huge)), int64(r)
}
