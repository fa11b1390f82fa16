// Package units reads and writes durations and sizes as people type them.
package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Day is 24 hours. Sluice has no calendar.
const Day = 24 * time.Hour

// MaxDuration is the longest duration Sluice reads. It keeps sums of instants
// and durations far from overflow.
const MaxDuration = 3660 * Day

// MaxText is the longest text, in bytes, that is read as a duration or a rate.
const MaxText = 256

var durationTerm = regexp.MustCompile(`^(\d+(?:\.\d*)?|\.\d+)\s*([a-zµμ]+)\s*`)

// Unit returns the length of a unit of time such as "s", "min" or "days",
// given in lower case.
func Unit(name string) (time.Duration, bool) {
	switch name {
	case "ns":
		return time.Nanosecond, true
	case "us", "µs", "μs":
		return time.Microsecond, true
	case "ms", "millisecond", "milliseconds":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return Day, true
	case "w", "week", "weeks":
		return 7 * Day, true
	case "y", "year", "years":
		return 365 * Day, true
	}
	return 0, false
}

// ParseDuration reads a duration such as "250ms", "1h30m" or "7d". Every
// number but a lone 0 needs its unit, and the result is never negative.
func ParseDuration(text string) (time.Duration, error) {
	if len(text) > MaxText {
		return 0, fmt.Errorf("%.40q is %d bytes long, and the limit for a duration is %d", text, len(text), MaxText)
	}
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	if strings.HasPrefix(rest, "-") {
		return 0, fmt.Errorf("%.40q is negative", text)
	}
	var total time.Duration
	for {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, fmt.Errorf("%.40q is not a duration: write a number and its unit, such as 250ms, 30s, 1h30m or 7d", text)
		}
		unit, ok := Unit(term[2])
		if !ok {
			return 0, fmt.Errorf("%.40q has the unknown unit %.20q: use ms, s, m, h or d", text, term[2])
		}
		// The pattern admits only digits, so the one possible error is a
		// number out of range, which comes back as infinity.
		n, _ := strconv.ParseFloat(term[1], 64)
		if n*float64(unit) > float64(MaxDuration-total) {
			return 0, fmt.Errorf("%.40q is longer than %s", text, FormatDuration(MaxDuration))
		}
		whole := time.Duration(n)
		total += whole*unit + time.Duration((n-float64(whole))*float64(unit)+0.5)
		if rest = rest[len(term[0]):]; rest == "" {
			return total, nil
		}
	}
}

// FormatDuration writes d without empty terms, so that ParseDuration reads it back.
func FormatDuration(d time.Duration) string {
	if d >= Day && d%Day == 0 {
		return strconv.FormatInt(int64(d/Day), 10) + "d"
	}
	text := strings.Replace(d.String(), "m0s", "m", 1)
	text = strings.Replace(text, "h0m", "h", 1)
	return strings.Replace(text, "µ", "u", 1)
}
