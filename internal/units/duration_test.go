package units

import (
	"testing"
	"time"
)

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "1ns": 1, "5us": 5000, "5µs": 5000, "5μs": 5000,
		"250ms":             250 * time.Millisecond,
		" 30 S ":            30 * time.Second,
		"1h30m":             90 * time.Minute,
		"1 hour 30 minutes": 90 * time.Minute,
		"1.5h":              90 * time.Minute,
		".1s":               100 * time.Millisecond,
		"1.001s":            1001 * time.Millisecond,
		"010s":              10 * time.Second,
		"7d":                168 * time.Hour,
		"2w":                336 * time.Hour,
		"1y":                8760 * time.Hour,
		"3660d":             MaxDuration,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestParseDurationRefuses(t *testing.T) {
	const shape = " is not a duration: write a number and its unit, such as 250ms, 30s, 1h30m or 7d"
	for text, want := range map[string]string{
		"": shape, "30": shape, "s": shape, "1h30": shape, "1,5s": shape, "1h-5m": shape,
		"-1s":                      " is negative",
		"1month":                   ` has the unknown unit "month": use ms, s, m, h or d`,
		"3661d":                    " is longer than 3660d",
		"3660d1s":                  " is longer than 3660d",
		"99999999999999999999999h": " is longer than 3660d",
	} {
		want = `"` + text + `"` + want
		if _, err := ParseDuration(text); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestFormatDurationReadsBack(t *testing.T) {
	for want, d := range map[string]time.Duration{
		"0s": 0, "1ns": 1, "1.5us": 1500,
		"10ms":   10 * time.Millisecond,
		"1.5s":   1500 * time.Millisecond,
		"10m":    10 * time.Minute,
		"1m10s":  70 * time.Second,
		"1m0.5s": time.Minute + 500*time.Millisecond,
		"1h":     time.Hour,
		"1h5s":   time.Hour + 5*time.Second,
		"1h30m":  90 * time.Minute,
		"25h":    25 * time.Hour,
		"14d":    14 * Day,
		"3660d":  MaxDuration,
	} {
		if got := FormatDuration(d); got != want {
			t.Errorf("FormatDuration(%v) = %q, want %q", d, got, want)
		}
		if back, err := ParseDuration(want); back != d || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", want, back, err, d)
		}
	}
}
