package roster

import (
	"cmp"
	"hash/fnv"
	"maps"
	"slices"
	"strings"
)

// Members returns every live node, this one included, by name.
func (r *Roster) Members() []*Member {
	return slices.SortedFunc(slices.Values(append(slices.Collect(maps.Values(r.Others)), r.Self)), func(a, b *Member) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.ID, b.ID))
	})
}

// Heir returns the node that should own a queue, or nil if all that could are leaving or cannot read it.
func (r *Roster) Heir(queue string) *Member {
	if r.plan == nil {
		r.plan = spread(r.Members())
	}
	return r.plan[queue]
}

// Holder returns another node that holds a queue, or nil. Of several, it prefers
// one that serves it, and then the heir.
func (r *Roster) Holder(queue string) (holder *Member) {
	for _, other := range r.Others {
		entry := other.Queues[queue]
		if !entry.Held || entry.Unreadable {
			continue
		}
		if holder == nil || entry.Serving && (!holder.Queues[queue].Serving || other == r.Heir(queue)) {
			holder = other
		}
	}
	return holder
}

// ShouldHold reports whether this node should have a queue open.
func (r *Roster) ShouldHold(queue string) bool {
	if !r.Self.Joined {
		return false
	}
	heir, rival := r.Heir(queue), r.Holder(queue)
	if !r.Self.Queues[queue].Held {
		return heir == r.Self && rival == nil
	}
	// A queue is not let go of before its heir can take it.
	return heir == nil || heir == r.Self || !heir.Joined
}

// A bid is a queue and a node that could own it.
type bid struct {
	queue  string
	member *Member
	rank   int // the lowest is granted first
	score  uint64
}

// spread gives each queue to a node, so that the nodes' counts differ by at most
// one if they have the same queues, and so that as few as possible move.
//
// Bids are granted in an order on which all nodes agree, those of holders first.
// Carrying out a part of the result does not change the result, so nodes that
// are a few messages apart still work towards the same end.
func spread(all []*Member) map[string]*Member {
	members := slices.DeleteFunc(slices.Clone(all), func(m *Member) bool { return m.Leaving })
	var bids []bid
	plan := make(map[string]*Member)
	for _, m := range members {
		for queue, entry := range m.Queues {
			bids, plan[queue] = append(bids, bid{queue, m, rank(m, entry), score(queue, m.ID)}), nil
		}
	}
	if bids == nil {
		return plan
	}
	slices.SortFunc(bids, func(a, b bid) int { return cmp.Or(a.rank-b.rank, cmp.Compare(a.score, b.score)) })
	share, spare := len(plan)/len(members), len(plan)%len(members)
	load := make(map[*Member]int)
	for _, b := range bids {
		if has := load[b.member]; plan[b.queue] == nil && (has < share || has == share && spare > 0) {
			if has == share {
				spare--
			}
			plan[b.queue] = b.member
			load[b.member]++
		}
	}
	// What is left is known only to nodes that have their share.
	for _, b := range bids {
		plan[b.queue] = cmp.Or(plan[b.queue], b.member)
	}
	passOverUnfit(plan, bids, all)
	return plan
}

func rank(m *Member, entry Entry) int {
	switch {
	case !m.Joined || !entry.Held:
		return 2 // a node that is joining holds only what it was deposed from
	case !entry.Serving:
		return 1
	}
	return 0
}

// score must be the same in every release, or nodes would disagree during an upgrade.
func score(queue, id string) uint64 {
	h := fnv.New64a()
	h.Write([]byte(queue + " " + id))
	x := h.Sum64()
	return (x ^ x>>32) * 0x9e3779b97f4a7c15 // FNV alone leaves similar names in order
}
