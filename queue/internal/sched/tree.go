package sched

import "github.com/sluice/sluice/queue/internal/ordered"

// A tree is an ordered set of jobs that can count those before any point, which
// is what a position is. It is a treap threaded through the jobs themselves, so
// an empty one costs a key one word.
//
// Waiting jobs are ordered as they leave, all others by Status.At.
type tree struct {
	root, first ordered.Slot
}

func (t tree) empty() bool { return t.root == 0 }

// A forest holds a queue's jobs by sequence, and so the nodes of all its trees.
type forest struct {
	ordered.Table[job]
}

func (j *job) before(other *job) bool {
	switch {
	case j.waiting():
		return j.outranks(other)
	case j.At != other.At:
		return j.At < other.At
	default:
		return j.seq < other.seq
	}
}

// scramble maps n to a number that looks random, and is the same on every run.
func scramble(n uint64) uint64 {
	n = (n ^ n>>30) * 0xbf58476d1ce4e5b9
	n = (n ^ n>>27) * 0x94d049bb133111eb
	return n ^ n>>31
}

func (f *forest) sizeOf(root ordered.Slot) int32 {
	if root == 0 {
		return 0
	}
	return f.At(root).size
}

func (f *forest) count(t tree) int  { return int(f.sizeOf(t.root)) }
func (f *forest) first(t tree) *job { return f.At(t.first) }

func (f *forest) firstAt(t tree) int64 {
	if t.empty() {
		return Never
	}
	return f.first(t).At
}

// skip passes the leading jobs for which ahead holds. It returns their number
// and the job after them.
func (f *forest) skip(t tree, ahead func(*job) bool) (n int, next *job) {
	for j := f.At(t.root); j != nil; {
		if ahead(j) {
			// Not the size of the left subtree: the right one is visited next anyway.
			n += int(j.size - f.sizeOf(j.right))
			j = f.At(j.right)
		} else {
			next, j = j, f.At(j.left)
		}
	}
	return n, next
}

// last returns the last of the leading jobs for which ahead holds, or nil.
func (f *forest) last(t tree, ahead func(*job) bool) (last *job) {
	for j := f.At(t.root); j != nil; {
		if ahead(j) {
			last, j = j, f.At(j.right)
		} else {
			j = f.At(j.left)
		}
	}
	return last
}

func (f *forest) insert(t *tree, j *job) {
	if t.empty() || j.before(f.first(*t)) {
		t.first = j.slot
	}
	link, height := &t.root, scramble(j.seq)
	for at := f.At(*link); at != nil && scramble(at.seq) > height; at = f.At(*link) {
		at.size++
		link = at.towards(j)
	}
	j.left, j.right = f.split(*link, j)
	*link = f.resized(j)
}

func (f *forest) remove(t *tree, j *job) {
	link, parent := &t.root, ordered.Slot(0)
	for *link != j.slot {
		at := f.At(*link)
		at.size--
		link, parent = at.towards(j), *link
	}
	*link = f.merge(j.left, j.right)
	j.left, j.right = 0, 0
	if t.first == j.slot {
		t.first = parent
		for next := *link; next != 0; next = f.At(next).left {
			t.first = next
		}
	}
}

func (j *job) towards(other *job) *ordered.Slot {
	if other.before(j) {
		return &j.left
	}
	return &j.right
}

func (f *forest) resized(j *job) ordered.Slot {
	j.size = f.sizeOf(j.left) + 1 + f.sizeOf(j.right)
	return j.slot
}

// split divides the subtree at root into the jobs before and after pivot.
func (f *forest) split(root ordered.Slot, pivot *job) (before, after ordered.Slot) {
	switch j := f.At(root); {
	case j == nil:
		return 0, 0
	case j.before(pivot):
		j.right, after = f.split(j.right, pivot)
		return f.resized(j), after
	default:
		before, j.left = f.split(j.left, pivot)
		return before, f.resized(j)
	}
}

// merge joins two subtrees, all of the first being before all of the second.
func (f *forest) merge(first, second ordered.Slot) ordered.Slot {
	switch a, b := f.At(first), f.At(second); {
	case a == nil:
		return second
	case b == nil:
		return first
	case scramble(a.seq) > scramble(b.seq):
		a.size += b.size
		a.right = f.merge(a.right, second)
		return first
	default:
		b.size += a.size
		b.left = f.merge(first, b.left)
		return second
	}
}
