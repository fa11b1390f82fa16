// Package sched is the state machine of one queue. It is given an instant and a
// command, changes its state, and writes records that say how. It has no clock,
// does no I/O and starts no goroutine, so the server, recovery and the property
// tests all run the same code. Instants are nanoseconds and never go back.
//
// # A release has two steps
//
// A release must be stored before a consumer sees it, yet the pace is promised
// at the moment the consumer does. So [Scheduler.Plan] picks the jobs that will
// leave in the next few tens of milliseconds and writes that down, and
// [Scheduler.HandOver] lets each go by the clock once its record is stored. A
// slow append then costs latency and not rate, and a stalled one bunches nothing,
// because only HandOver spends the pace.
//
// A planned job still counts, and is still shown, as queued or parked. If it is
// not handed over by its deadline, the plan is void and nothing has been spent.
// An owner that finds plans in the log cannot know what became of them: it takes
// them as handed over at their deadline, and does not count that attempt against
// the job if the lease lapses.
//
// # Pace
//
// A pace is a debt that drains at the rate. A job may leave while fewer than
// burst units are owed. Timers fire late, so a debt may begin to drain up to
// 5 ms in the past; in any time T at most burst + rate × (T + 5 ms) jobs leave.
// The promise allows 10 ms, and the other five are for the way to the consumer.
//
// # Turns
//
// Keys take turns by self-clocked fair queuing. A key's next job has the tag
// start + size/weight, where size is its cost if a cost rate applies and 1 if
// not. The least tag goes first and becomes its key's next start. A key that
// joins starts at the tag last handed over, so it has no credit for its absence
// and needs no state while absent. Over any time in which two keys are both
// ready, their service per weight differs by at most one job of each.
//
// Among equal tags a key that has just joined goes first, and then the oldest
// job, so each round reads the log from front to back.
//
// # Keys in trouble
//
// What a key in trouble costs the others is bounded for all such keys together.
// One that fails leaves the turns for a line that has a tenth of the pace
// (breaker.go, failing.go). One that hangs is kept out of the last places in
// flight (window.go). One that is over its budget is looked at in bulk (overbudget.go).
//
// # Budgets
//
// A budget is spent last of all. Only when a plan is stored, its paces are about
// to open and a consumer is there does [Scheduler.Asks] name it, so a grant is used within
// moments. One that is not is revoked, and refunded by the owner. A denial holds
// the key, or for a shared budget the queue, until the instant that it names.
//
// # What is stored
//
// Jobs, idempotency entries, paces, spends, pauses and overrides are all in the records.
// Tags are not: after a restart every key starts a fresh round.
package sched
