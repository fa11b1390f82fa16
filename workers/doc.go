// Package workers is the Go client of a running Sluice. It submits jobs,
// consumes them and checks limits, over HTTP or NATS.
//
// A refusal is a *[queue.Error], so compare with [errors.Is] and the variables
// of package queue. A Sluice that cannot be reached is [queue.ErrUnavailable].
// The client does not retry submissions: after that error, or a cancelled
// context, the job may have been accepted, so repeat it with its idempotency key.
//
// [Client.Consume] guarantees that:
//
//   - It pulls only as many jobs as it can start at once, so handlers start at
//     the queue's pace.
//   - A lease is extended for as long as its handler runs.
//   - A settlement is retried until it is stored or its lease has lapsed.
//   - A handler's panic costs its job one attempt, and nothing else.
//   - Stopping costs no attempt to a job whose handler heeds its context.
//
// Delivery is at least once, so a handler must be safe to run twice on one job.
package workers
