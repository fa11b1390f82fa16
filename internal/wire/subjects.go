package wire

import "strings"

// The verbs of the NATS subjects.
const (
	VerbSubmit = "submit"
	VerbBatch  = "batch"
	VerbPull   = "pull"
	VerbSettle = "settle"
	VerbCheck  = "check" // the one that belongs to no queue
)

// QueueGroup is what nodes subscribe as, so that each request goes to one of them.
const QueueGroup = "sluice"

// Subject returns the NATS subject on which a queue answers a verb.
func Subject(namespace, verb, queueName string) string {
	return namespace + "." + verb + "." + queueName
}

// CheckSubject returns the NATS subject on which checks are answered.
func CheckSubject(namespace string) string { return namespace + "." + VerbCheck }

// SubjectsOverlap reports whether some NATS subject matches both a and b, which may have wildcards.
func SubjectsOverlap(a, b string) bool {
	left, right := strings.Split(a, "."), strings.Split(b, ".")
	for i := range min(len(left), len(right)) {
		switch l, r := left[i], right[i]; {
		case l == ">" || r == ">":
			return true
		case l != r && l != "*" && r != "*":
			return false
		}
	}
	return len(left) == len(right)
}
