package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Binary sizes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
	TiB = 1 << 40
)

const maxSize = 1024 * TiB

var (
	sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*([a-z]*)$`)
	sizeUnits   = map[string]float64{
		"": 1, "b": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib": KiB, "mib": MiB, "gib": GiB, "tib": TiB,
		"ki": KiB, "mi": MiB, "gi": GiB, "ti": TiB,
	}
)

// ParseSize reads a number of bytes such as "4096", "512KiB" or "1.5 GB".
func ParseSize(text string) (int64, error) {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		return 0, fmt.Errorf("%.40q is not a size: write bytes, or a number and its unit, such as 512KiB or 1GiB", text)
	}
	unit, ok := sizeUnits[parts[2]]
	if !ok {
		return 0, fmt.Errorf("%.40q has the unknown unit %.20q: use B, KiB, MiB, GiB, TiB, kB, MB, GB or TB", text, parts[2])
	}
	n, _ := strconv.ParseFloat(parts[1], 64) // out of range is infinity, refused below
	if n*unit > maxSize {
		return 0, fmt.Errorf("%.40q is larger than %s", text, FormatSize(maxSize))
	}
	if unit == 1 && n != float64(int64(n)) {
		return 0, fmt.Errorf("%.40q is not a whole number of bytes", text)
	}
	return int64(n*unit + 0.5), nil
}

// FormatSize writes n for people, to one decimal place.
func FormatSize(n int64) string {
	if n < KiB {
		return strconv.FormatInt(n, 10) + "B"
	}
	value, prefixes := float64(n)/KiB, "KMGT"
	for value >= KiB && len(prefixes) > 1 {
		value, prefixes = value/KiB, prefixes[1:]
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + prefixes[:1] + "iB"
}
