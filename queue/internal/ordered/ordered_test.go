package ordered

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

type item struct {
	rank  int
	tie   uint64
	place int32
}

func newItemHeap() Heap[int, *item] { return NewHeap[int](func(i *item) *int32 { return &i.place }) }

func TestHeapAgainstASortedSlice(t *testing.T) {
	random, h := rand.New(rand.NewPCG(1, 1)), newItemHeap()
	items, held := make([]item, 60), make(map[*item]bool)
	for step := range 20_000 {
		n := random.IntN(len(items))
		it := &items[n]
		if first, _ := h.First(); first != nil && random.IntN(4) == 0 {
			it, n = first, int(first.tie)
		}
		if random.IntN(3) == 0 {
			h.Remove(it)
			delete(held, it)
		} else {
			it.rank, it.tie, held[it] = random.IntN(20), uint64(n), true
			h.Set(it, it.rank, it.tie)
		}
		want := append(slices.SortedFunc(maps.Keys(held), func(a, b *item) int {
			return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.tie, b.tie))
		}), nil)[0]
		got, rank := h.First()
		if got != want || got != nil && rank != got.rank || h.Len() != len(held) || (it.place != 0) != held[it] {
			t.Fatalf("step %d: the first of %d is %+v, want %+v of %d", step, h.Len(), got, want, len(held))
		}
	}
}

func TestAnEmptiedHeapGivesItsMemoryBack(t *testing.T) {
	h, items := newItemHeap(), make([]item, 50_000)
	for i := range items {
		h.Set(&items[i], -i, 0)
	}
	for i := range slices.Backward(items) {
		if first, _ := h.First(); first != &items[i] {
			t.Fatalf("item %d is not the first", i)
		}
		h.Remove(&items[i])
	}
	if cap(h.nodes) > 1024 {
		t.Fatalf("an empty heap has room for %d items", cap(h.nodes))
	}
}

func TestTableAgainstAMap(t *testing.T) {
	random, held := rand.New(rand.NewPCG(1, 2)), make(map[uint64]*uint64)
	anySeq := func() uint64 { return 1 + random.Uint64N(3*pageSize) + random.Uint64N(2)<<60 }
	var table Table[uint64]
	for step := range 5_000 {
		seq := anySeq()
		if held[seq] != nil {
			table.Remove(seq)
			delete(held, seq)
		} else if step/500%2 == 0 { // it fills and empties by turns
			held[seq] = table.At(table.Add(seq))
			*held[seq] = seq
		}
		all, after := slices.Sorted(maps.Keys(held)), anySeq()
		var got []uint64
		for seq := range table.After(after) {
			if got = append(got, *seq); len(got) == 20 {
				break
			}
		}
		from, _ := slices.BinarySearch(all, after+1)
		if want := all[from:min(len(all), from+20)]; !slices.Equal(got, want) {
			t.Fatalf("step %d: after %d come %v, want %v", step, after, got, want)
		}
		if table.Len() != len(all) || table.Get(seq) != held[seq] || table.First() != held[append(all, 0)[0]] {
			t.Fatalf("step %d: the table differs from %v", step, all)
		}
		pages := make(map[uint64]bool)
		for _, seq := range all {
			pages[seq/pageSize] = true
		}
		if table.pages.Len() != len(pages) {
			t.Fatalf("step %d: %d pages are kept, and %d in use", step, table.pages.Len(), len(pages))
		}
	}
}

func TestSlabAgainstAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 3))
	var slab Slab[Slot]
	var held []Slot
	for step := range 30_000 {
		if growing := step/3000%2 == 0; len(held) == 0 || growing == (random.IntN(5) > 0) {
			slot := slab.New()
			if *slab.At(slot) != 0 {
				t.Fatalf("step %d: the new slot %d holds %d", step, slot, *slab.At(slot))
			}
			*slab.At(slot), held = slot, append(held, slot)
		} else {
			i := random.IntN(len(held))
			if *slab.At(held[i]) != held[i] {
				t.Fatalf("step %d: slot %d holds %d", step, held[i], *slab.At(held[i]))
			}
			slab.Free(held[i])
			held = slices.Delete(held, i, i+1)
		}
		if step%50 != 0 {
			continue
		}
		for c, chunk := range slab.chunks {
			inUse := slices.ContainsFunc(held, func(slot Slot) bool { return int(slot-1)/chunkSize == c })
			if inUse != (chunk != nil) || slab.Len() != len(held) {
				t.Fatalf("step %d: chunk %d is kept: %t, and in use: %t; %d items of %d", step, c, chunk != nil, inUse, slab.Len(), len(held))
			}
		}
	}
}
