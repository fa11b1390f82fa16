// Package algorithms holds rates and five ways to limit them: token bucket,
// leaky bucket, fixed window, sliding log and sliding counter. It has no clock
// and does no I/O.
//
// Describe a limit in a [Config] and make it with [NewLimit]. For one counter
// that you keep yourself, call [Limit.Take] with a [State] and the instant. For
// many keys, many goroutines or several limits at once, use a [Store]: package
// memstore has one for a single process, and package redisstore one for many.
// Package syncstore, in front of that, trades exactness for fewer round trips.
//
// Under every algorithm:
//
//   - The arithmetic is in whole numbers and carries its remainder. Instants
//     count to the microsecond, and windows are aligned to the Unix epoch.
//   - A denial is a [Result], not an error. Its RetryAfter is exact: if nothing
//     else is spent, the same cost passes after that long and no sooner.
//   - A counter keeps what it has used when its limit's rate or size changes,
//     and starts afresh under another algorithm. The two buckets count as one.
package algorithms
