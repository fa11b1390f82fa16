// Package meter is the arithmetic of limits. Instants and durations are whole
// microseconds, the resolution of Redis's clock, and every number stays below
// 2^53, so that the Lua in package redisstore can give the same answers. A
// change here needs the same change there.
//
// # One shape for five algorithms
//
// Each algorithm says how much of a counter is used at an instant, how long it
// takes to fall to a given level if left alone, and how to add to it and take
// from it. Use never rises by itself. So a cost fits when used + cost is at
// most the ceiling, and the wait for the level ceiling - cost is an exact
// Retry-After. Soft and elastic throttling only choose the ceiling.
//
// # Edits
//
// A state holds units used, not units left or a time to wait, so it means the
// same under another rate or size. It records its period, because fractions and
// slices are measured in that.
//
// # Refunds
//
// A bucket that has refilled since a spend has already given part of it back.
// Returning all of it would let the bucket hold more than its size, so a refund
// is the cost less what flowed in between that spend and the key's latest. A
// window takes the cost out of the slice or entry that it went into.
package meter
