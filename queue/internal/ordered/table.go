package ordered

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

const pageSize = 32

// A Table keeps items in a [Slab] and finds them by sequence number, in order.
// Neighbours share a page, so a dense run costs about five bytes an item beside
// the item itself. The zero Table is empty.
type Table[T any] struct {
	items Slab[T]
	pages btree.Map[uint64, *[pageSize]Slot]
}

// Len returns the number of items.
func (t *Table[T]) Len() int { return t.items.Len() }

// Items returns where the items lie.
func (t *Table[T]) Items() *Slab[T] { return &t.items }

// At returns the item in a slot, or nil for 0.
func (t *Table[T]) At(slot Slot) *T { return t.items.At(slot) }

// Get returns the item at seq, or nil.
func (t *Table[T]) Get(seq uint64) *T {
	if page, ok := t.pages.Get(seq / pageSize); ok {
		return t.At(page[seq%pageSize])
	}
	return nil
}

// Add puts a zero item at seq, where there is none, and returns its slot.
func (t *Table[T]) Add(seq uint64) Slot {
	page, ok := t.pages.Get(seq / pageSize)
	if !ok {
		page = new([pageSize]Slot)
		t.pages.Set(seq/pageSize, page)
	}
	page[seq%pageSize] = t.items.New()
	return page[seq%pageSize]
}

// Remove frees the item at seq, where there is one.
func (t *Table[T]) Remove(seq uint64) {
	page, _ := t.pages.Get(seq / pageSize)
	t.items.Free(page[seq%pageSize])
	if page[seq%pageSize] = 0; *page == [pageSize]Slot{} {
		t.pages.Delete(seq / pageSize)
	}
}

// First returns the item with the least sequence, or nil.
func (t *Table[T]) First() *T {
	if _, page, ok := t.pages.Min(); ok {
		for _, slot := range page {
			if slot != 0 {
				return t.At(slot)
			}
		}
	}
	return nil
}

// After yields the items whose sequence is above seq. The table must not change meanwhile.
func (t *Table[T]) After(seq uint64) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		t.pages.Ascend(seq/pageSize, func(number uint64, page *[pageSize]Slot) bool {
			for i, slot := range page {
				if slot != 0 && number*pageSize+uint64(i) > seq && !yield(t.At(slot)) {
					return false
				}
			}
			return true
		})
	}
}

// Before yields the items whose sequence is below seq, the highest first. The table must not change meanwhile.
func (t *Table[T]) Before(seq uint64) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		t.pages.Descend(seq/pageSize, func(number uint64, page *[pageSize]Slot) bool {
			for i, slot := range slices.Backward(page[:]) {
				if slot != 0 && number*pageSize+uint64(i) < seq && !yield(t.At(slot)) {
					return false
				}
			}
			return true
		})
	}
}
