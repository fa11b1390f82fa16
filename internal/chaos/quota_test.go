//go:build linux

package chaos

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/units"
)

// accountQuota is the storage of the cluster's account, of which each replica takes its part.
const accountQuota = "300MB"

// fillQuota has one queue take jobs until the account's quota refuses them.
// Nobody raises the quota, so the queue must drain in the room that is left.
func fillQuota(r *run, _ string, _ *rand.Rand) {
	hoard := r.load("hoard")
	hoard.locked(func() { hoard.overQuota = 0 })
	hoard.producing.Store(true)
	r.await(func() (err error) {
		hoard.locked(func() {
			if hoard.overQuota < 20*hoard.batch {
				err = fmt.Errorf("%s has been refused %d jobs for the quota", hoard.name, hoard.overQuota)
			}
		})
		return err
	})
	r.drain(hoard)
}

// takeQuota has someone else's stream take all of the account's quota, Sluice's reserve too, for three seconds.
func takeQuota(r *run, _ string, _ *rand.Rand) {
	const name, quotaExceeded = "hog", 10002
	js, message := r.jetStream(), make([]byte, 256*units.KiB)
	r.await(func() error {
		_, err := js.CreateStream(r.ctx, jetstream.StreamConfig{Name: name, Replicas: 3})
		return err
	})
	r.await(func() error {
		for {
			_, err := js.Publish(r.ctx, name, message)
			if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && refusal.ErrorCode == quotaExceeded {
				return nil
			}
			if err != nil {
				return err
			}
		}
	})
	r.sleep(3 * time.Second)
	r.deleteStream(name)
}

func (r *rig) deleteStream(name string) {
	r.await(func() error {
		err := r.jetStream().DeleteStream(r.ctx, name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			return nil
		}
		return err
	})
}
