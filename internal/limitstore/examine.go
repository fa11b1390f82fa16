package limitstore

import "context"

// An Examiner is a store that can find out whether its server is fit to count limits.
type Examiner interface {
	Examine(ctx context.Context) Findings
}

// Findings are the result of an examination.
type Findings struct {
	Failure  error    // why no limit can be counted, if that is so
	Refused  bool     // the Failure is an answer of the server, and not the lack of one
	Warnings []string // what makes some counts wrong, or some calls fail

	Sharded      bool // a call on several keys is not atomic
	PolicyHidden bool // the server does not say whether it evicts keys
}
