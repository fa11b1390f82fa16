package ordered

import (
	"iter"

	"github.com/tidwall/btree"
)

const pageSize = 16

// A Table maps sequence numbers to items, in order. Neighbours share a page, so
// a dense run costs about ten bytes an item. The zero Table is empty.
type Table[T any] struct {
	pages btree.Map[uint64, *[pageSize]*T]
	len   int
}

// Len returns the number of items.
func (t *Table[T]) Len() int { return t.len }

// Get returns the item at seq, or nil.
func (t *Table[T]) Get(seq uint64) *T {
	if page, ok := t.pages.Get(seq / pageSize); ok {
		return page[seq%pageSize]
	}
	return nil
}

// Add puts an item at seq, where there is none.
func (t *Table[T]) Add(seq uint64, item *T) {
	page, ok := t.pages.Get(seq / pageSize)
	if !ok {
		page = new([pageSize]*T)
		t.pages.Set(seq/pageSize, page)
	}
	page[seq%pageSize] = item
	t.len++
}

// Remove takes out the item at seq, where there is one.
func (t *Table[T]) Remove(seq uint64) {
	page, _ := t.pages.Get(seq / pageSize)
	page[seq%pageSize] = nil
	t.len--
	if *page == [pageSize]*T{} {
		t.pages.Delete(seq / pageSize)
	}
}

// First returns the item with the least sequence, or nil.
func (t *Table[T]) First() *T {
	if _, page, ok := t.pages.Min(); ok {
		for _, item := range page {
			if item != nil {
				return item
			}
		}
	}
	return nil
}

// After yields the items whose sequence is above seq. The table must not change meanwhile.
func (t *Table[T]) After(seq uint64) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		t.pages.Ascend(seq/pageSize, func(number uint64, page *[pageSize]*T) bool {
			for i, item := range page {
				if item != nil && number*pageSize+uint64(i) > seq && !yield(item) {
					return false
				}
			}
			return true
		})
	}
}
