package ordered

import (
	"iter"
	"math/bits"
)

const chunkSize = 64

// A Slot names an item of a slab. 0 names none.
type Slot uint32

// A Slab stores items in chunks, and names them by number. Items that refer to
// each other by slot hold no pointer, so the garbage collector never looks
// inside them, however many there are. The zero Slab is empty.
type Slab[T any] struct {
	chunks []*[chunkSize]T // nil where no item is in use
	used   []uint64        // a bit for each item of each chunk
	roomy  []uint32        // each chunk that is not full, once
	spare  *[chunkSize]T   // saves an allocation when one item comes and goes
	len    int
}

// Len returns the number of items.
func (s *Slab[T]) Len() int { return s.len }

// At returns the item in a slot, or nil for 0. It stays where it is until it is freed.
func (s *Slab[T]) At(slot Slot) *T {
	if slot == 0 {
		return nil
	}
	return &s.chunks[(slot-1)/chunkSize][(slot-1)%chunkSize]
}

// All yields the items as they lie in memory. The slab must not change meanwhile.
func (s *Slab[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for c, used := range s.used {
			for ; used != 0; used &= used - 1 {
				if !yield(&s.chunks[c][bits.TrailingZeros64(used)]) {
					return
				}
			}
		}
	}
}

// New returns the slot of a new item, which is zero.
func (s *Slab[T]) New() Slot {
	if len(s.roomy) == 0 {
		s.roomy = append(s.roomy, uint32(len(s.chunks)))
		s.chunks, s.used = append(s.chunks, nil), append(s.used, 0)
	}
	c := s.roomy[len(s.roomy)-1]
	if s.chunks[c] == nil {
		if s.spare == nil {
			s.spare = new([chunkSize]T)
		}
		s.chunks[c], s.spare = s.spare, nil
	}
	i := bits.TrailingZeros64(^s.used[c])
	if s.used[c] |= 1 << i; ^s.used[c] == 0 {
		s.roomy = s.roomy[:len(s.roomy)-1]
	}
	s.len++
	return Slot(c*chunkSize) + Slot(i) + 1
}

// Free gives up an item. Its slot and its memory go to another, so no pointer to it may be kept.
func (s *Slab[T]) Free(slot Slot) {
	c, i := uint32(slot-1)/chunkSize, (slot-1)%chunkSize
	clear(s.chunks[c][i : i+1])
	if ^s.used[c] == 0 {
		s.roomy = append(s.roomy, c)
	}
	if s.used[c] &^= 1 << i; s.used[c] == 0 {
		s.chunks[c], s.spare = nil, s.chunks[c]
	}
	if s.len--; s.len == 0 && len(s.chunks) > 1 {
		*s = Slab[T]{}
	}
}
