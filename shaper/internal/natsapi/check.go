package natsapi

import "context"

func (a *API) check(r *request) error {
	answer := func(ctx context.Context) error {
		verdict, err := a.svc.Check(ctx, r.Data, &r.held)
		if err != nil {
			return err
		}
		defer verdict.Free()
		r.send(verdict.JSON, 0)
		return nil
	}
	err := r.reserve(a.svc.Shares.Checks, taskOverhead)
	switch {
	case err != nil:
		return err
	case a.svc.Limits.Shared():
		return a.spawnFor(r, answer)
	}
	return answer(context.Background()) // memory never waits
}
