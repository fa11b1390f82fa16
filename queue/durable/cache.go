package durable

import (
	"container/list"
	"sync"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	defaultCacheBytes = 128 * units.MiB
	// One queue may have this part of the cache, or leastCacheShare, so that a busy one does not push out all others.
	cacheShares     = 8
	leastCacheShare = 2 * units.MiB
	cacheOverhead   = 256 // of each frame
)

// A cache holds stored frames for all the queues of a [Storage]. The frame that was used longest ago goes first.
type cache struct {
	limit, share int64

	mu    sync.Mutex // taken after a queue's lock, and guards every cachePart
	byUse list.List  // of *cached, the one used last in front
	bytes int64
}

// A cachePart is one term's frames in a cache.
type cachePart struct {
	*cache
	bySeq map[uint64]*cached
	own   list.List // as cache.byUse
	held  int64
}

type cached struct {
	record.Frame
	part         *cachePart
	inAll, inOwn *list.Element
}

func (f *cached) size() int64 { return int64(cap(f.Data)) + cacheOverhead }

func newCache(limit int64) *cache {
	return &cache{limit: limit, share: max(limit/cacheShares, leastCacheShare)}
}

func (c *cache) newPart() *cachePart { return &cachePart{cache: c, bySeq: make(map[uint64]*cached)} }

// get returns a frame's bytes, which are never changed.
func (p *cachePart) get(seq uint64) ([]byte, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.bySeq[seq]
	if f == nil {
		return nil, false
	}
	p.byUse.MoveToFront(f.inAll)
	p.own.MoveToFront(f.inOwn)
	return f.Data, true
}

func (p *cachePart) add(frame record.Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bySeq[frame.Seq] != nil {
		return
	}
	f := &cached{Frame: frame, part: p}
	f.inAll, f.inOwn = p.byUse.PushFront(f), p.own.PushFront(f)
	p.bySeq[f.Seq] = f
	p.bytes += f.size()
	p.held += f.size()
	for p.held > p.share && p.own.Len() > 1 {
		p.own.Back().Value.(*cached).drop()
	}
	for p.bytes > p.limit {
		p.byUse.Back().Value.(*cached).drop()
	}
}

func (f *cached) drop() {
	p := f.part
	p.byUse.Remove(f.inAll)
	p.own.Remove(f.inOwn)
	delete(p.bySeq, f.Seq)
	p.bytes -= f.size()
	p.held -= f.size()
}

// dropBelow drops the least used frames for as long as they are older than floor.
func (p *cachePart) dropBelow(floor uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for e := p.own.Back(); e != nil && e.Value.(*cached).Seq < floor; e = p.own.Back() {
		e.Value.(*cached).drop()
	}
}
