package sched

// A tree is an ordered set of jobs that can count those before any point, which
// is what a position is. It is a treap threaded through the jobs themselves, so
// an empty one costs a key one word.
//
// Waiting jobs are ordered as they leave, all others by Status.At.
type tree struct {
	root *job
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

func sizeOf(j *job) int32 {
	if j == nil {
		return 0
	}
	return j.size
}

func (t *tree) len() int { return int(sizeOf(t.root)) }

func (t *tree) first() *job {
	j := t.root
	for j != nil && j.left != nil {
		j = j.left
	}
	return j
}

func (t *tree) firstAt() int64 {
	if j := t.first(); j != nil {
		return j.At
	}
	return Never
}

// skip passes the leading jobs for which ahead holds. It returns their number
// and the job after them.
func (t *tree) skip(ahead func(*job) bool) (n int, next *job) {
	for j := t.root; j != nil; {
		if ahead(j) {
			n += int(sizeOf(j.left)) + 1
			j = j.right
		} else {
			next, j = j, j.left
		}
	}
	return n, next
}

// last returns the last of the leading jobs for which ahead holds, or nil.
func (t *tree) last(ahead func(*job) bool) (last *job) {
	for j := t.root; j != nil; {
		if ahead(j) {
			last, j = j, j.right
		} else {
			j = j.left
		}
	}
	return last
}

func (t *tree) insert(j *job) {
	link, height := &t.root, scramble(j.seq)
	for *link != nil && scramble((*link).seq) > height {
		(*link).size++
		link = (*link).towards(j)
	}
	j.left, j.right = split(*link, j)
	*link = j.resized()
}

func (t *tree) remove(j *job) {
	link := &t.root
	for *link != j {
		(*link).size--
		link = (*link).towards(j)
	}
	*link = merge(j.left, j.right)
	j.left, j.right = nil, nil
}

func (j *job) towards(other *job) **job {
	if other.before(j) {
		return &j.left
	}
	return &j.right
}

func (j *job) resized() *job {
	j.size = sizeOf(j.left) + 1 + sizeOf(j.right)
	return j
}

// split divides the subtree at root into the jobs before and after pivot.
func split(root, pivot *job) (before, after *job) {
	switch {
	case root == nil:
		return nil, nil
	case root.before(pivot):
		root.right, after = split(root.right, pivot)
		return root.resized(), after
	default:
		before, root.left = split(root.left, pivot)
		return before, root.resized()
	}
}

// merge joins two subtrees, all of the first being before all of the second.
func merge(a, b *job) *job {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	case scramble(a.seq) > scramble(b.seq):
		a.size += b.size
		a.right = merge(a.right, b)
		return a
	default:
		b.size += a.size
		b.left = merge(a, b.left)
		return b
	}
}
