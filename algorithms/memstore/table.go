package memstore

import (
	"math"

	"github.com/sluice/sluice/algorithms/internal/meter"
)

// An id stands for a counter: 128 bits of hashes under secret seeds. The top
// bits of hi choose the shard, and lo the slot.
type id struct{ hi, lo uint64 }

// An entry is 64 bytes, one cache line.
type entry struct {
	id     id
	expiry int64
	state  meter.State
}

const (
	chunkSize = 512 // entries; at 32 KiB the allocator aligns them and adds no header
	minSlots  = 16

	// A slot is 0, or 8 bits of an id above 1 + its entry's position.
	positionBits = 24
	positionMask = 1<<positionBits - 1
)

// A table is a hash table whose entries lie packed, apart from the index. Only
// the 4-byte slots are ever half empty, which is what a Go map cannot offer.
type table struct {
	slots   []uint32 // a power of two, probed linearly, at most three quarters full
	chunks  []*[chunkSize]entry
	size    uint32
	soonest int64 // no entry expires before this
}

func (k id) tag() uint32 { return uint32(k.hi) << positionBits }

func (t *table) at(position uint32) *entry { return &t.chunks[position/chunkSize][position%chunkSize] }

// find returns the entry of k, valid until the next removal, or nil.
func (t *table) find(k id) *entry {
	_, e := t.probe(k)
	return e
}

// probe returns the slot and entry of k, or the slot where it belongs and nil.
func (t *table) probe(k id) (uint64, *entry) {
	if len(t.slots) == 0 {
		return 0, nil
	}
	mask := uint64(len(t.slots) - 1)
	for i := k.lo & mask; ; i = (i + 1) & mask {
		slot := t.slots[i]
		if slot == 0 {
			return i, nil
		}
		if slot&^positionMask == k.tag() {
			if e := t.at(slot&positionMask - 1); e.id == k {
				return i, e
			}
		}
	}
}

// insert adds an entry whose id is not in the table.
func (t *table) insert(e entry) {
	if int(t.size) >= len(t.slots)/4*3 {
		t.reindex(max(minSlots, 2*len(t.slots)))
	}
	if int(t.size) == len(t.chunks)*chunkSize {
		t.chunks = append(t.chunks, new([chunkSize]entry))
	}
	i, _ := t.probe(e.id)
	*t.at(t.size) = e
	t.size++
	t.slots[i] = e.id.tag() | t.size
	t.soonest = min(t.soonest, e.expiry)
}

func (t *table) reindex(slots int) {
	t.slots = make([]uint32, slots)
	for position := range t.size {
		k := t.at(position).id
		i, _ := t.probe(k)
		t.slots[i] = k.tag() | (position + 1)
	}
}

// remove deletes the entry of k, and reports whether there was one. The last
// entry takes its position.
func (t *table) remove(k id) bool {
	hole, e := t.probe(k)
	if e == nil {
		return false
	}
	last := t.at(t.size - 1)
	moved, _ := t.probe(last.id)
	t.slots[moved] = last.id.tag() | t.slots[hole]&positionMask
	*e = *last
	*last = entry{}
	t.size--

	// Close the hole, or it would end the search for the slots after it.
	mask := uint64(len(t.slots) - 1)
	for i := (hole + 1) & mask; t.slots[i] != 0; i = (i + 1) & mask {
		home := t.at(t.slots[i]&positionMask - 1).id.lo
		if (i-home)&mask >= (i-hole)&mask {
			t.slots[hole], hole = t.slots[i], i
		}
	}
	t.slots[hole] = 0
	return true
}

// sweep removes what has expired, gives back the room, and returns how many went.
func (t *table) sweep(now int64) int {
	if now < t.soonest {
		return 0
	}
	before := t.size
	t.soonest = math.MaxInt64
	for position := t.size; position > 0; position-- {
		if e := t.at(position - 1); e.expiry <= now {
			t.remove(e.id)
		} else {
			t.soonest = min(t.soonest, e.expiry)
		}
	}
	chunks := (t.size + chunkSize - 1) / chunkSize
	clear(t.chunks[chunks:])
	t.chunks = t.chunks[:chunks]
	slots := len(t.slots)
	for slots > minSlots && int(t.size) < slots/8 {
		slots /= 2
	}
	if slots != len(t.slots) {
		t.reindex(slots)
	}
	return int(before - t.size)
}
