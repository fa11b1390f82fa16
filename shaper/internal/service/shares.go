package service

import "github.com/sluice/sluice/shaper/internal/buffers"

// Shares are the parts of a node's buffers that belong to no queue.
type Shares struct {
	Checks  *buffers.Share
	Metrics *buffers.Share
	Others  *buffers.Share
	// These count the headers of HTTP requests, if they are large.
	Headers, GatewayHeaders *buffers.Share
}

func newShares(pool *buffers.Pool) Shares {
	return Shares{
		Checks: pool.Share("checks"), Metrics: pool.Share("scrapes of the metrics"),
		Headers: pool.Share("requests with large headers"), GatewayHeaders: pool.Share("requests with large headers"),
		Others: pool.Share("requests"),
	}
}

// QueueShares are a queue's parts of the node's buffers. They are apart so that
// a flood of submissions cannot keep the queue from draining.
type QueueShares struct {
	Submissions *buffers.Share // being read, stored or answered
	Waiting     *buffers.Share // NATS submissions whose turn to be stored has not come
	Results     *buffers.Share // submissions that wait for their jobs to end
	Consumers   *buffers.Share // pulls and settlements
	Others      *buffers.Share
}

func newQueueShares(pool *buffers.Pool, name string) *QueueShares {
	return &QueueShares{
		Submissions: pool.Share("submissions to the queue " + name),
		Waiting:     pool.Share("NATS submissions that wait for the queue " + name + " to store them"),
		Results:     pool.Share("waits for a result of the queue " + name),
		Consumers:   pool.Share("pulls and settlements of the queue " + name),
		Others:      pool.Share("requests to the queue " + name),
	}
}
