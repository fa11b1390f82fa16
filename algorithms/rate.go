package algorithms

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// A Rate is N of something in each Period. The zero Rate means that none is set.
type Rate struct {
	N      int64
	Period time.Duration
}

// maxCount is the largest whole number that JSON and Lua both hold exactly.
const maxCount = 1<<53 - 1

var (
	ratePattern = regexp.MustCompile(`^(\d+(?:_\d+)*)?(?:\.(\d{1,9}))?(?:\s*/\s*|\s+per\s+)(\S.*)$`)
	// dottedThousands is ten to some writers and ten thousand to others.
	dottedThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.000$`)
)

// ParseRate reads a rate such as "50/s", "5/10s", "0.5/s", "10_000/h" or
// "100 per minute", in any letter case. A fraction becomes a whole number over a
// longer period: "0.5/s" is 1 in 2 seconds. "10.000/s" is refused as ambiguous.
func ParseRate(text string) (Rate, error) {
	parts := ratePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil || parts[1]+parts[2] == "" {
		return Rate{}, fmt.Errorf("%.40q is not a rate: write a number and a period, such as 50/s, 100/min or 5/10s", text)
	}
	if dottedThousands.MatchString(parts[1] + "." + parts[2]) {
		return Rate{}, fmt.Errorf("%.40q can be read two ways: write the number as %s or %[2]s000", text, parts[1])
	}
	period, ok := units.Unit(parts[3])
	if !ok {
		var err error
		if period, err = units.ParseDuration(parts[3]); err != nil {
			return Rate{}, fmt.Errorf("%.40q has no usable period: write s, min, h, day or a duration such as 10s", text)
		}
	}
	if period < time.Millisecond {
		return Rate{}, fmt.Errorf("%.40q has a period shorter than 1ms", text)
	}
	n, err := strconv.ParseInt(strings.ReplaceAll(parts[1], "_", "")+parts[2], 10, 64)
	if err != nil || n > maxCount {
		return Rate{}, fmt.Errorf("%.40q has a number larger than %d", text, maxCount)
	}
	scale := int64(1)
	for range len(parts[2]) {
		scale *= 10
	}
	common := gcd(n, scale)
	n, scale = n/common, scale/common
	if time.Duration(scale) > units.MaxDuration/period {
		return Rate{}, fmt.Errorf("%.40q has too fine a fraction: write a whole number over a longer period", text)
	}
	return Rate{N: n, Period: period * time.Duration(scale)}, nil
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// IsZero reports whether no rate is set. A rate of 0 in some period is set.
func (r Rate) IsZero() bool { return r == Rate{} }

// PerSecond returns the rate as a number per second, or 0 if none is set.
func (r Rate) PerSecond() float64 {
	if r.Period == 0 {
		return 0
	}
	return float64(r.N) / r.Period.Seconds()
}

// String writes a rate that is set so that ParseRate reads it back.
func (r Rate) String() string {
	period := units.FormatDuration(r.Period)
	switch r.Period {
	case time.Second:
		period = "s"
	case time.Minute:
		period = "min"
	case time.Hour:
		period = "h"
	case units.Day:
		period = "day"
	}
	return strconv.FormatInt(r.N, 10) + "/" + period
}

// MarshalText implements [encoding.TextMarshaler]. The zero Rate is empty text.
func (r Rate) MarshalText() ([]byte, error) {
	if r.IsZero() {
		return []byte{}, nil
	}
	return []byte(r.String()), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler]. Empty text is the zero Rate.
func (r *Rate) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*r = Rate{}
		return nil
	}
	*r, err = ParseRate(string(text))
	return err
}
