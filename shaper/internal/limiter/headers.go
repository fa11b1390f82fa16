package limiter

import (
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/sluice/sluice/algorithms"
)

// headerNames are in the order in which SetHeaders writes their values, and in
// net/http's own letter case, so that [http.Header.Get] finds them.
var headerNames = [...]string{
	"Ratelimit-Policy", "Ratelimit", "X-Ratelimit-Limit", "X-Ratelimit-Remaining", "X-Ratelimit-Reset",
	"X-Ratelimit-Retry-After", "Retry-After",
}

// SetHeaders describes decided checks: the tightest in X-RateLimit-*, each limit
// in the fields of draft-ietf-httpapi-ratelimit-headers, and a denial in
// Retry-After. Shadows and unlimited keys are left out, since clients slow down
// for what they read here.
func SetHeaders(header http.Header, checks []Check) {
	tight := tightest(checks)
	if tight == nil {
		return
	}
	// All values are cut from one string, as this runs for every request.
	text, ends := make([]byte, 0, 256), make([]int, 0, len(headerNames))
	listed := tightestOfEach(checks, make([]*Check, 0, 8))
	for _, c := range listed {
		text = append(append(text, c.rule.policy...), ", "...)
	}
	text = text[:len(text)-len(", ")]
	ends = append(ends, len(text))
	for _, c := range listed {
		text = append(appendState(text, c), ", "...)
	}
	text = text[:len(text)-len(", ")]
	ends = append(ends, len(text))

	retry := max(1, seconds(tight.Result.RetryAfter))
	numbers := []int64{tight.rule.whole.Size(), tight.Result.Remaining, seconds(tight.Result.Reset), retry, retry}
	if tight.Result.Allowed {
		numbers = numbers[:3]
	}
	for _, n := range numbers {
		text = strconv.AppendInt(text, n, 10)
		ends = append(ends, len(text))
	}
	all, values, start := string(text), make([]string, len(ends)), 0
	for i, end := range ends {
		values[i], start = all[start:end], end
		header[headerNames[i]] = values[i : i+1 : i+1]
	}
}

// tightestOfEach appends one enforced check for each limit. A client tells
// policies apart by name, so of a limit's keys only the tightest is shown.
func tightestOfEach(checks []Check, listed []*Check) []*Check {
	for i := range checks {
		c := &checks[i]
		if !c.enforced() {
			continue
		}
		if at := slices.IndexFunc(listed, func(other *Check) bool { return other.limit == c.limit }); at < 0 {
			listed = append(listed, c)
		} else if c.Result.tighterThan(&listed[at].Result) {
			listed[at] = c
		}
	}
	return listed
}

// policyOf writes a quota policy. Its window is in whole seconds, so any other
// period is rounded up and the quota scaled to it. A name needs no escaping.
func policyOf(name string, rate algorithms.Rate) string {
	const largestInteger = 999_999_999_999_999 // of a structured field (RFC 9651)
	window := seconds(rate.Period)
	quota := new(big.Int).Mul(big.NewInt(rate.N), big.NewInt(window*int64(time.Second)))
	quota.Quo(quota, big.NewInt(int64(rate.Period)))
	return fmt.Sprintf(`"%s";q=%d;w=%d`, name, min(quota.Int64(), largestInteger), window)
}

// appendState writes what is left of a policy. After a denial its time is that
// of Retry-After, which must not point to an earlier instant.
func appendState(text []byte, c *Check) []byte {
	wait := c.Result.Reset
	if !c.Result.Allowed {
		wait = c.Result.RetryAfter
	}
	text = append(append(append(text, '"'), c.limit.name...), `";r=`...)
	text = append(strconv.AppendInt(text, c.Result.Remaining, 10), ";t="...)
	return strconv.AppendInt(text, seconds(wait), 10)
}

// seconds rounds up.
func seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
