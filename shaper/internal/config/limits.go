package config

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

var (
	algorithm = oneOf(algorithms.TokenBucket, algorithms.LeakyBucket, algorithms.FixedWindow, algorithms.SlidingLog, algorithms.SlidingCounter)
	percent   = scalar[float64]{"a percentage such as 10%", parsePercent}
)

func readLimits(v *value) map[string]limiter.Config {
	limits := map[string]limiter.Config{}
	v.each("a section that names each limit, such as {api: {rate: 100/min}}", func(l *value) {
		if err := wire.CheckName(l.key); err != nil {
			l.report(err.Error())
		}
		limits[l.key] = readLimit(l)
	})
	return limits
}

func readLimit(v *value) limiter.Config {
	var c limiter.Config
	var eventual bool
	var overrides *value // read last, since they start from all the rest
	v.fields(append(ruleFields(&c.Config),
		field{"elastic", section([]field{
			{"pool", func(v *value) { c.Pool, _ = v.limitName() }},
			{"up_to", percent.nonZero("a limit that does not stretch").into(&c.ElasticUpTo)},
		})},
		field{"unit", choice("requests", "cost").into(&c.PerRequest)},
		field{"on_store_error", oneOf(limiter.Local, limiter.Allow, limiter.Deny).into(&c.OnStoreError)},
		field{"consistency", choice("eventual", "strict").into(&eventual)},
		field{"sync_every", duration.nonZero("the default").into(&c.SyncEvery)},
		field{"overrides", func(v *value) { overrides = v }},
	))
	if overrides != nil {
		c.Overrides = readLimitOverrides(overrides, &c.Config)
	}
	if eventual {
		c.SyncEvery = cmp.Or(c.SyncEvery, limiter.DefaultSyncEvery)
	} else if c.SyncEvery != 0 && !v.unreadable("consistency") {
		v.reportAt([]string{"sync_every"}, "is for consistency: eventual only")
	}
	if c.Pool != "" && c.Pool == v.key {
		v.reportAt([]string{"elastic", "pool"}, "must be another limit than this one")
	}
	if v.has("elastic") && len(v.children["elastic"].children) == 0 {
		v.reportAt([]string{"elastic"}, "is empty: write it like {pool: everyone, up_to: 300%}, or remove it")
	}
	for _, p := range c.Problems() {
		// Which fields apply depends on the algorithm.
		if !v.unreadable(p.Path...) && (!v.unreadable("algorithm") || p.Path[0] == "rate") {
			v.reportAt(p.Path, p.Problem)
		}
	}
	return c
}

// ruleFields are those that a limit and its overrides have in common.
func ruleFields(c *algorithms.Config) []field {
	return []field{
		{"rate", rate.into(&c.Rate)},
		{"algorithm", algorithm.into(&c.Algorithm)},
		{"burst", cost.nonZero("the number in the rate").into(&c.Burst)},
		{"refill", oneOf(algorithms.RefillSmooth, algorithms.RefillInterval).into(&c.Refill)},
		{"slices", count.nonZero("1").into(&c.Slices)},
		{"count_denied", boolean.into(&c.CountDenied)},
		{"min_gap", duration.into(&c.MinGap)},
		{"soft", percent.into(&c.Soft)},
		{"mode", choice("shadow", "enforce").into(&c.Shadow)},
	}
}

func readLimitOverrides(v *value, base *algorithms.Config) map[string]limiter.Override {
	const want = "unlimited, or a section such as {rate: 1000/min}"
	overrides := map[string]limiter.Override{}
	v.each("a section that names each key, such as {acme: {rate: 1000/min}}", func(key *value) {
		if key.node.kind == kindMapping {
			overrides[key.key] = limiter.Override{Config: readLimitOverride(key, base)}
			return
		}
		word := scalar[string]{want, func(text string) (string, error) {
			if !strings.EqualFold(text, "unlimited") {
				return "", fmt.Errorf("must be %s, not %.40q", want, text)
			}
			return text, nil
		}}
		if _, ok := word.read(key); ok {
			overrides[key.key] = limiter.Override{Unlimited: true}
		}
	})
	return overrides
}

// readLimitOverride takes from base what is not written, as far as it still applies.
func readLimitOverride(v *value, base *algorithms.Config) algorithms.Config {
	c := *base
	v.fields(ruleFields(&c))
	if base.Burst == base.Rate.N { // the default, spelt out, which follows the rate
		unset(v, "burst", &c.Burst)
	}
	if cmp.Or(c.Algorithm, algorithms.TokenBucket) != cmp.Or(base.Algorithm, algorithms.TokenBucket) {
		unset(v, "burst", &c.Burst)
		unset(v, "refill", &c.Refill)
		unset(v, "slices", &c.Slices)
		unset(v, "count_denied", &c.CountDenied)
	}
	return c
}

// unset zeroes the target of a field that was not written.
func unset[T comparable](v *value, name string, target *T) {
	if !v.has(name) {
		*target = *new(T)
	}
}

// oneOf is one of several words, in any letter case.
func oneOf[T ~string](words ...T) scalar[T] {
	names := make([]string, len(words))
	for i, word := range words {
		names[i] = string(word)
	}
	return scalar[T]{either(names), func(text string) (T, error) {
		for _, word := range words {
			if strings.EqualFold(text, string(word)) {
				return word, nil
			}
		}
		return "", fmt.Errorf("must be %s, not %.40q", either(names), text)
	}}
}

// parsePercent insists on the sign, as 0.1 could be a tenth or a thousandth.
func parsePercent(text string) (float64, error) {
	digits, ok := strings.CutSuffix(text, "%")
	if digits = strings.TrimSpace(digits); !ok || !isDecimal(digits) {
		return 0, fmt.Errorf("%.40q is not a percentage: write a number and %%, such as 10%%", text)
	}
	return parseNumber(digits)
}
