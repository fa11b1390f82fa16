package roster

import "strings"

// firstFormat is the format of a queue's log that every release reads.
const firstFormat = 1

// reads returns the newest format that a node reads. The first release does not say.
func (r *Report) reads() int { return max(r.Reads, firstFormat) }

// Readers returns the newest format that every live node reads.
func (r *Roster) Readers() int {
	least := r.Self.reads()
	for _, other := range r.Others {
		least = min(least, other.reads())
	}
	return least
}

// markUnreadable does for a report of the first release what later ones do
// themselves. That release holds on to a queue whose log is too new for it, and says so only in words.
func markUnreadable(report *Report) {
	if report.Reads != 0 {
		return
	}
	for name, entry := range report.Queues {
		if entry.Held && strings.Contains(entry.Problem, "it has format version") {
			entry.Unreadable = true
			report.Queues[name] = entry
		}
	}
}

// passOverUnfit takes each queue from an heir that cannot read it, and gives it
// to the best bid of a node that can, if any. It amends the spread and has no
// part in it, since the first release must arrive at the same one.
func passOverUnfit(plan map[string]*Member, bids []bid, all []*Member) {
	needs := make(map[string]int)
	for _, m := range all {
		for queue, entry := range m.Queues {
			if entry.Format > firstFormat {
				needs[queue] = max(needs[queue], entry.Format)
			}
		}
	}
	fit := func(m *Member, queue string) bool {
		return m != nil && !m.Queues[queue].Unreadable && m.reads() >= needs[queue]
	}
	for _, b := range bids {
		if fit(plan[b.queue], b.queue) {
			continue
		}
		plan[b.queue] = nil
		if fit(b.member, b.queue) {
			plan[b.queue] = b.member
		}
	}
}

// Unreadable returns why some node cannot read a queue, or "".
func (r *Roster) Unreadable(queue string) string {
	if entry := r.Self.Queues[queue]; entry.Unreadable {
		return entry.Problem
	}
	for _, other := range r.Others {
		if entry := other.Queues[queue]; entry.Unreadable {
			return entry.Problem
		}
	}
	return ""
}
