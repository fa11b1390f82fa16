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
	// a job that has already failed by itself does not count towards an outage.
	DownstreamFailed
	// DownstreamDown means that it was not there. Every try counts towards an outage.
	DownstreamDown
)

// Delivery is how a queue's jobs reach whoever works on them. With the zero
// value the queue acts on each settlement's [Downstream], if it has one.
type Delivery uint8

// The kinds of delivery.
const (
	// DeliveryPull means that consumers pull. The queue ignores [Downstream], and
	// forgets what earlier deliveries have shown.
	DeliveryPull Delivery = iota + 1
	// DeliveryPush means that each job is a request to a receiver, which may hang.
	// With PerKey, keys that get no answers are kept to half of MaxInFlight.
	DeliveryPush
)
