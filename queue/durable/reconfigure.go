package durable

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/sluice/sluice/queue"
)

// Reconfigure applies a new configuration at once, or after an error none of it.
// No job is lost, also where the queue holds more than cfg would let in, and the
// wait under way goes on at the new rate. Leases and expiries already given
// stand. cfg must not be changed afterwards.
func (q *Queue) Reconfigure(cfg queue.Config) error {
	err := checkConfig(&cfg, q.budgets)
	if err == nil && q.store.Reachable() == nil {
		_, err = q.frameLimit(&cfg)
	}
	if err != nil {
		return fmt.Errorf("queue %q: %w", q.name, err)
	}
	if reflect.DeepEqual(q.cfg.Load(), &cfg) {
		return nil
	}
	q.cfg.Store(&cfg)
	q.quotas.SetLargest(busyBound(cfg.MaxBytes))
	// A term that opens from now on takes it up by itself.
	if t := q.current(); t != nil {
		t.locked(func() {
			if !t.ended {
				t.reconfigure()
				t.step()
			}
		})
	}
	return nil
}

func checkConfig(cfg *queue.Config, budgets Budgets) error {
	var errs []error
	for _, problem := range cfg.Problems() {
		errs = append(errs, problem)
	}
	if len(cfg.Budgets) > 0 && budgets == nil {
		errs = append(errs, errors.New("budgets: Options.Budgets is not set, so nothing could grant them"))
	}
	return errors.Join(errs...)
}

// reconfigure gives the scheduler the queue's configuration, if it has another.
func (t *term) reconfigure() {
	if cfg := t.q.cfg.Load(); cfg != t.cfg {
		t.advance()
		t.cfg = cfg
		t.sched.Reconfigure(*cfg)
	}
}
