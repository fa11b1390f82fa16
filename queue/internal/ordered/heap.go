// Package ordered holds the containers that the scheduler's size depends on.
package ordered

import (
	"cmp"
	"slices"
)

// fanOut is how many children a node has. Each level that an item passes moves
// another item, which in a large heap is a cache miss.
const fanOut = 4

// A Heap is a priority queue whose items know their own place in it, so that
// any of them can be moved or removed in O(log n). Ranks are kept beside the
// items, which spares a large heap a cache miss for each comparison. T is a
// pointer to an item, or its [Slot].
type Heap[R cmp.Ordered, T any] struct {
	place func(T) *int32
	nodes []node[R, T]
}

type node[R cmp.Ordered, T any] struct {
	rank R
	tie  uint64
	item T
}

func (a node[R, T]) before(b node[R, T]) bool {
	return a.rank < b.rank || a.rank == b.rank && a.tie < b.tie
}

// NewHeap returns an empty heap. place returns the field of an item that the
// heap may use; it is 0 while the item is not in the heap.
func NewHeap[R cmp.Ordered, T any](place func(T) *int32) Heap[R, T] {
	return Heap[R, T]{place: place}
}

// Len returns the number of items.
func (h *Heap[R, T]) Len() int { return len(h.nodes) }

// First returns the item of least rank, or the zero T.
func (h *Heap[R, T]) First() (T, R) {
	if len(h.nodes) == 0 {
		var none node[R, T]
		return none.item, none.rank
	}
	return h.nodes[0].item, h.nodes[0].rank
}

// Least returns up to n items, by rank. Its cost does not depend on the heap's size.
func (h *Heap[R, T]) Least(n int) (items []T) {
	// next holds the places whose parents were taken, with the least rank last.
	for next := make([]int, min(1, len(h.nodes))); len(next) > 0 && len(items) < n; {
		i := next[len(next)-1]
		items, next = append(items, h.nodes[i].item), next[:len(next)-1]
		for child := fanOut*i + 1; child <= min(fanOut*(i+1), len(h.nodes)-1); child++ {
			at, _ := slices.BinarySearchFunc(next, child, func(a, b int) int {
				return cmp.Or(cmp.Compare(h.nodes[b].rank, h.nodes[a].rank), cmp.Compare(h.nodes[b].tie, h.nodes[a].tie))
			})
			next = slices.Insert(next, at, child)
		}
	}
	return items
}

// Rerank changes every rank in one quick pass. change must not reverse the order of any two.
func (h *Heap[R, T]) Rerank(change func(R) R) {
	for i := range h.nodes {
		h.nodes[i].rank = change(h.nodes[i].rank)
	}
}

// Set adds the item or moves it. Of equal ranks, the lesser tie comes first.
func (h *Heap[R, T]) Set(item T, rank R, tie uint64) {
	i := int(*h.place(item)) - 1
	if i < 0 {
		i = len(h.nodes)
		h.nodes = append(h.nodes, node[R, T]{})
	} else if h.nodes[i].rank == rank && h.nodes[i].tie == tie {
		return
	}
	h.settle(i, node[R, T]{rank: rank, tie: tie, item: item})
}

// Remove takes the item out, if it is in.
func (h *Heap[R, T]) Remove(item T) {
	place := h.place(item)
	if *place == 0 {
		return
	}
	i, end := int(*place)-1, len(h.nodes)-1
	*place = 0
	last := h.nodes[end]
	h.nodes[end] = node[R, T]{}
	h.nodes = h.nodes[:end]
	if i < end {
		h.settle(i, last)
	}
	if cap(h.nodes) > 1024 && end < cap(h.nodes)/4 {
		h.nodes = append(make([]node[R, T], 0, 2*end), h.nodes...)
	}
}

// settle finds n its place, starting from the vacant place i.
func (h *Heap[R, T]) settle(i int, n node[R, T]) {
	for i > 0 && n.before(h.nodes[(i-1)/fanOut]) {
		h.put(i, h.nodes[(i-1)/fanOut])
		i = (i - 1) / fanOut
	}
	for first := fanOut*i + 1; first < len(h.nodes); first = fanOut*i + 1 {
		child := first
		for other := first + 1; other < min(first+fanOut, len(h.nodes)); other++ {
			if h.nodes[other].before(h.nodes[child]) {
				child = other
			}
		}
		if !h.nodes[child].before(n) {
			break
		}
		h.put(i, h.nodes[child])
		i = child
	}
	h.put(i, n)
}

func (h *Heap[R, T]) put(i int, n node[R, T]) {
	h.nodes[i] = n
	*h.place(n.item) = int32(i + 1)
}

// A SlabHeap is a [Heap] of a slab's items that holds no pointer to them.
type SlabHeap[R cmp.Ordered, T any] struct {
	Heap[R, Slot]
	items *Slab[T]
}

// NewSlabHeap is [NewHeap] for the items of a slab.
func NewSlabHeap[R cmp.Ordered, T any](items *Slab[T], place func(*T) *int32) SlabHeap[R, T] {
	return SlabHeap[R, T]{NewHeap[R](func(slot Slot) *int32 { return place(items.At(slot)) }), items}
}

// First returns the item of least rank, or nil.
func (h *SlabHeap[R, T]) First() (*T, R) {
	slot, rank := h.Heap.First()
	return h.items.At(slot), rank
}
