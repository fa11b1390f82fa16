package natsapi

import "context"

func (a *API) check(r *request) error {
	answer := func(ctx context.Context) {
		verdict, err := a.svc.Check(ctx, r.Data)
		if err != nil {
			r.refuse(err)
			return
		}
		if r.Reply != "" {
			_ = r.Respond(verdict.JSON) // should it fail, the sender times out
		}
		verdict.Free()
		r.free()
	}
	if a.svc.Limits.Shared() {
		return a.spawn(answer)
	}
	answer(context.Background()) // memory never waits
	return nil
}
