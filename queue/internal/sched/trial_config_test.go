package sched

import "github.com/sluice/sluice/queue"

// reconfigure draws a new configuration, half the time with the rates of the old
// one, so that the pace is checked across the change.
func (tr *trial) reconfigure() {
	cfg, old := tr.config(), &tr.cfg
	if tr.oneIn(2) {
		cfg.Rate, cfg.Burst, cfg.CostRate, cfg.PerKey = old.Rate, old.Burst, old.CostRate, old.PerKey
	}
	// The model knows when every job came due, and a queue only of those that did so under the setting.
	if old.Retry.GiveUpAfter == 0 && len(tr.m.jobs) > 0 {
		cfg.Retry.GiveUpAfter = 0
	}
	// The model does not say in which order jobs that have started go on, if keys become ordered or cease to be.
	if (cfg.PerKey != nil && cfg.PerKey.Ordered) != tr.m.ordered() {
		return
	}
	// Under a slower rate, the last record of a key that had paid its debt reads
	// as a debt. That is safe, but not the same state, so such records go first.
	tr.storeAll()
	for tr.cleaning.end != 0 {
		tr.cleanSome()
		tr.storeAll()
	}
	for last := tr.log.Last(); tr.stored[0].Seq <= last; {
		tr.clean()
	}

	before := tr.m.clone()
	tr.cfg, tr.m.cfg = cfg, cfg
	for key, c := range tr.m.keys {
		if c.absences = 0; cfg.Delivery == queue.DeliveryPull {
			c.failures = 0
		}
		tr.m.keys[key] = c
	}
	tr.m.excess[nil] = tr.m.census(nil)
	for i := range someKeys {
		tr.m.excess[&someKeys[i]] = tr.m.census(&someKeys[i])
	}
	tr.follower = tr.restore(tr.stored)
	tr.s.Reconfigure(cfg)
	tr.meterAfresh(before)
	tr.storeAll()
	tr.safe = tr.checkpoint()
	tr.must(tr.safe.differs(tr.restore(tr.stored)))
	tr.advance(tr.now)
}
