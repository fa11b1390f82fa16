package wire

import (
	"errors"
	"net/http"
	"time"

	"github.com/sluice/sluice/queue"
)

// Refusals that belong to the transports.
var (
	ErrUnknownRoute     = &queue.Error{Code: "unknown_route"}
	ErrMethodNotAllowed = &queue.Error{Code: "method_not_allowed"}
	ErrRequestTimeout   = &queue.Error{Code: "request_timeout"}
	ErrHeadersTooLarge  = &queue.Error{Code: "headers_too_large"}
	ErrRequestGone      = &queue.Error{Code: "request_gone"}
	ErrBadGateway       = &queue.Error{Code: "bad_gateway"}
	ErrGatewayTimeout   = &queue.Error{Code: "gateway_timeout"}
)

// A Problem is a refusal in JSON. It is the whole body of an HTTP error
// (RFC 9457), and the "error" member everywhere else.
type Problem struct {
	Title      string `json:"title,omitzero"`
	Status     int    `json:"status"`
	Code       string `json:"code"`
	Detail     string `json:"detail"`
	RetryAfter int64  `json:"retry_after,omitzero"` // whole seconds, as in the header
}

// Refused is embedded in every answer that can be a refusal instead.
type Refused struct {
	Error *Problem `json:"error,omitzero"`
}

// Err returns the refusal as a *[queue.Error], or nil if there was none.
func (r Refused) Err() error {
	if r.Error == nil {
		return nil
	}
	return r.Error.Err()
}

// Refuse wraps err, which may be nil.
func Refuse(err error) Refused {
	if err == nil {
		return Refused{}
	}
	return Refused{Error: ProblemOf(err)}
}

// ProblemOf describes err. What is not a *[queue.Error] counts as unavailable.
func ProblemOf(err error) *Problem {
	refusal, ok := errors.AsType[*queue.Error](err)
	if !ok {
		refusal = queue.ErrUnavailable.Withf("%v", err)
	}
	p := &Problem{Status: statusOf(refusal.Code), Code: refusal.Code, Detail: refusal.Detail}
	if p.Status == http.StatusTooManyRequests || p.Status == http.StatusServiceUnavailable {
		p.RetryAfter = max(1, int64((refusal.RetryAfter+time.Second-1)/time.Second))
	}
	return p
}

// Err is the inverse of [ProblemOf].
func (p *Problem) Err() *queue.Error {
	return &queue.Error{Code: p.Code, Detail: p.Detail, RetryAfter: time.Duration(p.RetryAfter) * time.Second}
}

func statusOf(code string) int {
	switch code {
	case queue.ErrInvalid.Code:
		return http.StatusBadRequest
	case queue.ErrUnknownQueue.Code, queue.ErrUnknownLimit.Code, queue.ErrUnknownJob.Code, ErrUnknownRoute.Code:
		return http.StatusNotFound
	case ErrMethodNotAllowed.Code:
		return http.StatusMethodNotAllowed
	case queue.ErrUnauthorized.Code:
		return http.StatusUnauthorized
	case queue.ErrForbidden.Code:
		return http.StatusForbidden
	case ErrHeadersTooLarge.Code:
		return http.StatusRequestHeaderFieldsTooLarge
	case ErrRequestGone.Code:
		return http.StatusGone
	case ErrBadGateway.Code:
		return http.StatusBadGateway
	case ErrGatewayTimeout.Code:
		return http.StatusGatewayTimeout
	case ErrRequestTimeout.Code:
		return http.StatusRequestTimeout
	case queue.ErrLeaseLost.Code, queue.ErrJobActive.Code, queue.ErrJobEnded.Code:
		return http.StatusConflict
	case queue.ErrBodyTooLarge.Code:
		return http.StatusRequestEntityTooLarge
	case queue.ErrCostExceedsLimit.Code, queue.ErrIdempotencyConflict.Code:
		return http.StatusUnprocessableEntity
	case queue.ErrQueueFull.Code, queue.ErrKeyFull.Code, queue.ErrParkFull.Code, queue.ErrStorageFull.Code, queue.ErrRateLimited.Code:
		return http.StatusTooManyRequests
	default:
		return http.StatusServiceUnavailable
	}
}
