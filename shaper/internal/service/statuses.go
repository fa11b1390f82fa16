package service

import (
	"sync"

	"github.com/sluice/sluice/queue"
)

// Statuses describes the queues. It asks for all at once, so that an owner that
// does not answer is waited for only once.
func Statuses(queues []*Queue) []queue.Status {
	statuses := make([]queue.Status, len(queues))
	var asking sync.WaitGroup
	for i, q := range queues {
		asking.Go(func() { statuses[i] = q.Status() })
	}
	asking.Wait()
	return statuses
}
