package memstore

// prefetch asks the processor for an entry and the three after it, and does not
// wait for them. A plain read would not do: a lock and the clock both wait for it.
//
//go:noescape
func prefetch(e *entry)
