package durable

// locked runs f with q.mu held.
func (t *term) locked(f func()) {
	t.q.mu.Lock()
	defer t.q.mu.Unlock()
	f()
}

// spawn runs a task of the term on a goroutine of its own.
func (t *term) spawn(task func()) { t.tasks.Go(task) }
