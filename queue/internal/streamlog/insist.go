package streamlog

import (
	"context"
	"errors"
	"time"
)

// askAgain is how long a request goes unanswered before it is sent again.
const askAgain = 400 * time.Millisecond

// insist makes a request that is harmless to repeat.
//
// A stream without a leader drops requests in silence, so waiting out the timeout
// would add up to that much to every election. A short timeout would never
// let a slow server answer. So the first try keeps all its time, while brief ones
// are made beside it, and any of them that settles the matter ends the wait.
func insist[T any](ctx context.Context, l *Log, request func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		late    T
		lateErr error
		settled bool
		done    = make(chan struct{})
	)
	others := time.AfterFunc(askAgain, func() {
		defer close(done)
		for ctx.Err() == nil {
			try, stop := context.WithTimeout(ctx, askAgain)
			// Nothing is added to a connection that has yet to carry the last copy.
			if l.nc.FlushWithContext(try) == nil {
				if late, lateErr = request(try); settles(lateErr) {
					settled = true
					cancel()
				}
			}
			<-try.Done()
			stop()
		}
	})
	first, err := request(ctx)
	if !others.Stop() {
		cancel()
		if <-done; settled && !settles(err) {
			return late, lateErr
		}
	}
	return first, err
}

func settles(err error) bool {
	return err == nil || errors.Is(err, ErrFenced) || errors.Is(err, ErrDiverged)
}
