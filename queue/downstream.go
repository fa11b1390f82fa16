package queue

// Downstream is what one try shows of the system that jobs are delivered to. A
// queue uses it to tell an outage from a bad job, and slows down for an outage.
// It is not part of the HTTP and NATS interfaces.
type Downstream uint8

// What a try can show. The zero value says nothing.
const (
	// DownstreamUp means that it dealt with the job, well or not. That ends an outage.
	DownstreamUp Downstream = iota + 1
	// DownstreamBusy goes with [OutcomeThrottled]. The whole queue rests unless
	// it has PerKey, and after the rest the rate climbs back gradually.
	DownstreamBusy
	// DownstreamFailed means a failure that the job itself may have caused, so
	// only a job's first try counts towards an outage.
	DownstreamFailed
	// DownstreamDown means that it was not there. Every try counts towards an outage.
	DownstreamDown
)
