package limitstore

import (
	"slices"
	"strconv"
	"testing"
)

// flood takes counters until it is refused, and returns their accounts.
func flood(q *Quota, name string) (taken []Account) {
	for {
		account, ok := q.Take(name)
		if !ok {
			return taken
		}
		taken = append(taken, account)
	}
}

func TestFloodsInTurnStopWhereTheDocsSay(t *testing.T) {
	q := NewQuota(2_000_000)
	q.Divide([]string{"a", "b", "c", "d", "e"})
	var got []int
	for _, name := range []string{"a", "b/queued", "c"} {
		got = append(got, len(flood(q, name)))
	}
	if want := []int{1_100_000, 433_334, 211_111}; !slices.Equal(got, want) || q.Held("b") != want[1] {
		t.Errorf("the floods took %v, want %v", got, want)
	}
	if d, e := len(flood(q, "d")), len(flood(q, "e")); d <= 100_000 || e <= 100_000 || q.Len() > q.Max() {
		t.Errorf("the others took %d and %d, which makes %d", d, e, q.Len())
	}
}

func TestALimitBeyondItsReserveGrowsAfterAFlood(t *testing.T) {
	q, names := NewQuota(10_000), make([]string, 500)
	for i := range names {
		names[i] = strconv.Itoa(i)
	}
	q.Divide(names)
	for range 1000 {
		q.Take("0")
	}
	flood(q, "1")
	if more := len(flood(q, "0")); more < 1000 {
		t.Errorf("a limit with 1,000 keys could add %d", more)
	}
}

func TestTheLimitsChangeUnderAFullQuota(t *testing.T) {
	q := NewQuota(1000)
	q.Divide([]string{"a"})
	old := flood(q, "a")
	q.Divide([]string{"b", "c"})
	added := flood(q, "b")
	if len(old) != 990 || len(added) != 10 || old[0] == added[0] {
		t.Fatalf("the sole limit took %d, and one added later %d", len(old), len(added))
	}
	for _, account := range slices.Concat(old, added) {
		q.Release(account)
	}
	q.Divide([]string{"d", "c"})
	if got := len(flood(q, "d")); got != 125+500 || len(q.accounts) > 4 {
		t.Errorf("once all was given back a flood took %d, among %d accounts", got, len(q.accounts))
	}
}

func TestMoreLimitsThanAccounts(t *testing.T) {
	q, names := NewQuota(1_000_000), make([]string, 70_000)
	for i := range names {
		names[i] = strconv.Itoa(i)
	}
	q.Divide(names)
	for _, name := range names {
		if _, ok := q.Take(name); !ok {
			t.Fatalf("the limit %s has no room", name)
		}
	}
}
