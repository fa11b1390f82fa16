package memstore

import (
	"maps"
	"math"
	"math/rand/v2"
	"testing"
	"unsafe"
)

// Ids are spread evenly, or crowd at either end of the table and share their order.
func TestATableAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, lo := range map[string]func() uint64{
		"even":  func() uint64 { return max(1, random.Uint64()) },
		"first": func() uint64 { return 1 + random.Uint64N(50) },
		"last":  func() uint64 { return math.MaxUint64 - random.Uint64N(50) },
	} {
		ids := make([]id, 1500)
		for i := range ids {
			ids[i] = id{uint64(i), lo()}
		}
		var got table
		want := map[id]int64{}
		for now := range int64(20_000) {
			k := ids[random.IntN(len(ids))]
			expiry, held := want[k]
			switch e := got.find(k); {
			case (e != nil) != held || held && e.expiry != expiry || got.size != len(want):
				t.Fatalf("%s, step %d: found %+v among %d, want the expiry %d among %d", name, now, e, got.size, expiry, len(want))
			case now%500 == 0:
				got.sweep(now)
				maps.DeleteFunc(want, func(_ id, expiry int64) bool { return expiry <= now })
			case now%7 == 0:
				if delete(want, k); got.remove(k) != held {
					t.Fatalf("%s, step %d: the removal did not report %v", name, now, held)
				}
			case !held:
				want[k] = now + random.Int64N(8000)
				got.insert(entry{id: k, expiry: want[k]})
			}
		}
	}
}

func TestALargeTableTakesAtMost80BytesAnEntryAndGivesThemBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var large table
	for large.size < 20_000 {
		large.insert(entry{id: id{lo: max(1, random.Uint64())}, expiry: 1})
		if bytes := cap(large.entries) * int(unsafe.Sizeof(entry{})); large.size > 2000 && bytes > 80*large.size {
			t.Fatalf("%d entries take %d bytes", large.size, bytes)
		}
	}
	if dropped := large.sweep(1) + large.sweep(2); dropped != 20_000 || cap(large.entries) > 2*spill {
		t.Errorf("%d entries were dropped, and there is still room for %d", dropped, cap(large.entries))
	}
}
