package config

import (
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func readQueues(v *value, f *File) (queues map[string]queue.Config, doors map[string][]string) {
	queues, doors = map[string]queue.Config{}, map[string][]string{}
	f.Outflows = map[string]Outflow{}
	v.each("a section that names each queue, such as {orders: {rate: 50/s}}", func(q *value) {
		if err := wire.CheckName(q.key); err != nil {
			q.report(err.Error())
		}
		var o Outflow
		if queues[q.key] = readQueue(q, doors, &o); o != (Outflow{}) {
			f.Outflows[q.key] = o
		}
	})
	return queues, doors
}

func readQueue(v *value, doors map[string][]string, o *Outflow) queue.Config {
	c := queue.DefaultConfig()
	v.fields([]field{
		{"rate", rate.into(&c.Rate)},
		{"burst", count.into(&c.Burst)},
		{"cost_rate", rate.into(&c.CostRate)},
		{"max_cost", cost.nonZero("what cost_rate lets out in a minute").into(&c.MaxCost)},
		{"capacity", count.into(&c.Capacity)},
		{"overflow", choice("park", "reject").into(&c.Deferrable)},
		{"park_capacity", count.into(&c.ParkCapacity)},
		{"max_bytes", size.into(&c.MaxBytes)},
		{"max_body", size.into(&c.MaxBody)},
		{"max_in_flight", count.into(&c.MaxInFlight)},
		{"lease", duration.into(&c.Lease)},
		{"ttl", duration.nonZero("jobs that never expire").into(&c.TTL)},
		{"retry", func(v *value) { readRetry(v, &c.Retry) }},
		{"keep", section([]field{
			{"finished", duration.into(&c.Keep.Finished)},
			{"finished_count", count.into(&c.Keep.FinishedCount)},
			{"dead", duration.into(&c.Keep.Dead)},
			{"idempotency", duration.into(&c.Keep.Idempotency)},
			{"idempotency_count", count.into(&c.Keep.IdempotencyCount)},
		})},
		{"budgets", func(v *value) { c.Budgets = readBudgets(v) }},
		{"per_key", func(v *value) { c.PerKey = readPerKey(v) }},
		{"limits", func(door *value) { doors[v.key] = readDoor(door) }},
		{"deliver", o.readDeliver},
		{"source", o.readSource},
	})
	o.fit(v, &c)

	rateUnreadable := v.unreadable("rate") || v.unreadable("cost_rate") ||
		v.unreadable("per_key", "rate") || v.unreadable("per_key", "cost_rate")
	for _, p := range c.Problems() {
		// The one problem of a queue as a whole is that it has no rate.
		if len(p.Path) > 0 || !rateUnreadable {
			v.reportAt(p.Path, p.Problem)
		}
	}
	return c
}

func readRetry(v *value, r *queue.Retry) {
	v.fields([]field{
		{"attempts", count.into(&r.Attempts)},
		{"backoff", duration.into(&r.Backoff)},
		{"max_backoff", duration.into(&r.MaxBackoff)},
		{"give_up_after", duration.nonZero("jobs that are never given up on").into(&r.GiveUpAfter)},
	})
	// A default gives way to what was written.
	switch {
	case !v.has("max_backoff"):
		r.MaxBackoff = max(r.MaxBackoff, r.Backoff)
	case !v.has("backoff"):
		r.Backoff = min(r.Backoff, r.MaxBackoff)
	}
}

func readPerKey(v *value) *queue.PerKey {
	var p queue.PerKey
	v.fields(append(keyLimitFields(&p.KeyLimits),
		field{"ordered", boolean.into(&p.Ordered)},
		field{"overrides", func(v *value) { p.Overrides = readOverrides(v) }},
	))
	return &p
}

func readOverrides(v *value) map[string]queue.KeyLimits {
	overrides := map[string]queue.KeyLimits{}
	v.each("a section that names each key, such as {acme: {rate: 20/s}}", func(key *value) {
		var limits queue.KeyLimits
		key.fields(keyLimitFields(&limits))
		overrides[key.key] = limits
	})
	return overrides
}

func keyLimitFields(l *queue.KeyLimits) []field {
	const unset = "the default"
	return []field{
		{"rate", rate.into(&l.Rate)},
		{"burst", count.nonZero(unset).into(&l.Burst)},
		{"cost_rate", rate.into(&l.CostRate)},
		{"weight", number.nonZero(unset).into(&l.Weight)},
		{"capacity", count.nonZero(unset).into(&l.Capacity)},
		{"park_capacity", count.intoOptional(&l.ParkCapacity)},
		{"max_in_flight", count.nonZero(unset).into(&l.MaxInFlight)},
	}
}
