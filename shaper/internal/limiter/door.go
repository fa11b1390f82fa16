package limiter

import "slices"

// DoorChecks asks each of the limits under the key, but for the pool of another,
// which is one counter for all keys.
func (l *Limiter) DoorChecks(limits []string, key string, cost int64) []Check {
	checks := make([]Check, len(limits))
	for i, name := range limits {
		checks[i] = Check{Limit: name, Key: key, Cost: max(cost, 1)}
	}
	for _, name := range limits {
		config, _ := l.Config(name) // an unknown one fails the check
		if pool := slices.Index(limits, config.Pool); pool >= 0 {
			checks[pool].Key = ""
		}
	}
	return checks
}
