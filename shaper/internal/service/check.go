package service

import (
	"context"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// A Verdict is the answer to a check request. Its memory serves another request after Free.
type Verdict struct {
	Allowed bool
	Checks  []limiter.Check
	JSON    []byte // a [wire.CheckResponse]

	asked   []wire.Check
	results []wire.CheckResult
}

var verdicts = sync.Pool{New: func() any { return new(Verdict) }}

// Free ends the use of v and of its slices.
func (v *Verdict) Free() { verdicts.Put(v) }

// smallCheck is the size of a request whose decoding is too little to count.
const smallCheck = units.KiB

// Check answers a [wire.CheckRequest]. After an error nothing is spent. held is
// grown by what a large request takes once it is decoded.
func (s *Service) Check(ctx context.Context, request []byte, held *buffers.Reservation) (_ *Verdict, err error) {
	if len(request) > smallCheck {
		err = held.Resize(held.Size() + wire.DecodedSize(request))
		if err != nil {
			return nil, err
		}
	}
	v := verdicts.Get().(*Verdict)
	v.Checks, v.results = v.Checks[:0], v.results[:0]
	if v.asked, err = wire.ParseChecks(request, v.asked[:0]); err == nil {
		for _, c := range v.asked {
			v.Checks = append(v.Checks, limiter.Check{Limit: c.Limit, Key: c.Key, Cost: c.Cost})
		}
		v.Allowed, err = s.Limits.Check(ctx, v.Checks)
	}
	if err != nil {
		v.Free()
		return nil, err
	}
	for i := range v.Checks {
		r := &v.Checks[i].Result
		v.results = append(v.results, wire.CheckResult{
			Limit: v.Checks[i].Limit, Allowed: r.Allowed, Remaining: r.Remaining,
			RetryAfterMS: milliseconds(r.RetryAfter), ResetMS: milliseconds(r.Reset), DelayMS: milliseconds(r.Delay),
			Over: r.Over, WouldDeny: r.WouldDeny, Unlimited: r.Unlimited, Degraded: r.Degraded, Reason: r.Reason,
		})
	}
	response := wire.CheckResponse{Allowed: v.Allowed, Results: v.results}
	v.JSON = response.Append(v.JSON[:0])
	return v, nil
}

// milliseconds rounds up, so that whoever waits that long has waited enough.
func milliseconds(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }
