package units

import "testing"

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "12B": 12,
		"1kB": 1000, "2MB": 2e6, " 1.5 GB ": 15e8, "1TB": 1e12, //nolint:gocritic // the spaces are what is tested
		"512KiB": 512 << 10, "512kib": 512 << 10, "64Mi": 64 << 20, "1GiB": 1 << 30,
		"0.1KiB": 102, "1.001kB": 1001, "1024TiB": 1 << 50,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseSizeRefuses(t *testing.T) {
	const shape = " is not a size: write bytes, or a number and its unit, such as 512KiB or 1GiB"
	for text, want := range map[string]string{
		"": shape, "KiB": shape, "-1": shape, "1,5MB": shape, "1MB2": shape,
		"1M":                      ` has the unknown unit "m": use B, KiB, MiB, GiB, TiB, kB, MB, GB or TB`,
		"1.5":                     " is not a whole number of bytes",
		"1025TiB":                 " is larger than 1024TiB",
		"99999999999999999999999": " is larger than 1024TiB",
	} {
		want = `"` + text + `"` + want
		if _, err := ParseSize(text); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestFormatSize(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0B", 1023: "1023B", 1024: "1KiB", 1536: "1.5KiB", 1e6: "976.6KiB",
		10 << 20: "10MiB", 1 << 30: "1GiB", 1 << 40: "1TiB", 1 << 50: "1024TiB",
	} {
		if got := FormatSize(n); got != want {
			t.Errorf("FormatSize(%d) = %q, want %q", n, got, want)
		}
	}
}
