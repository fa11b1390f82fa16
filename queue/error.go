package queue

import (
	"fmt"
	"time"
)

// An Error is a refusal with its reason. Errors with the same Code match under
// [errors.Is], so compare with the variables below.
type Error struct {
	Code   string // stable, for programs
	Detail string // for people
	// RetryAfter is how long to wait before asking again; zero if waiting
	// would not help.
	RetryAfter time.Duration
}

// The refusals.
var (
	// The request is at fault.
	ErrInvalid             = &Error{Code: "invalid_request"}
	ErrUnknownQueue        = &Error{Code: "unknown_queue"}
	ErrUnknownLimit        = &Error{Code: "unknown_limit"}
	ErrUnknownJob          = &Error{Code: "unknown_job"}
	ErrBodyTooLarge        = &Error{Code: "body_too_large"}
	ErrCostExceedsLimit    = &Error{Code: "cost_exceeds_limit"}
	ErrIdempotencyConflict = &Error{Code: "idempotency_conflict"}

	// The caller has no token or a wrong one; or may not do this.
	ErrUnauthorized = &Error{Code: "unauthorized"}
	ErrForbidden    = &Error{Code: "forbidden"}

	// The job is not in the state that the request needs.
	ErrLeaseLost = &Error{Code: "lease_lost"}
	ErrJobActive = &Error{Code: "job_active"}
	ErrJobEnded  = &Error{Code: "job_ended"}

	// There is no room now.
	ErrQueueFull   = &Error{Code: "queue_full"}
	ErrKeyFull     = &Error{Code: "key_full"}
	ErrParkFull    = &Error{Code: "park_full"}
	ErrStorageFull = &Error{Code: "storage_full"}

	// ErrRateLimited means that a limit at the queue's door is used up.
	ErrRateLimited = &Error{Code: "rate_limited"}

	// ErrUnavailable means that the queue cannot store anything now. It is the one
	// refusal after which the request may still take effect, so repeat a
	// submission with its idempotency key.
	ErrUnavailable = &Error{Code: "unavailable", RetryAfter: time.Second}
)

func (e *Error) Error() string {
	if e.Detail == "" {
		return e.Code
	}
	return e.Code + ": " + e.Detail
}

// Is reports whether target is an *Error with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// Withf returns a copy of e with the given detail.
func (e *Error) Withf(format string, args ...any) *Error {
	return &Error{Code: e.Code, Detail: fmt.Sprintf(format, args...), RetryAfter: e.RetryAfter}
}
