package algorithms

import (
	"encoding/json"
	"testing"
	"time"
)

func TestParseRateAndString(t *testing.T) {
	for _, tt := range []struct {
		text    string
		want    Rate
		written string
	}{
		{"50/s", Rate{50, time.Second}, "50/s"},
		{" 50 / SEC ", Rate{50, time.Second}, "50/s"},
		{"010/s", Rate{10, time.Second}, "10/s"},
		{"100/m", Rate{100, time.Minute}, "100/min"},
		{"100 Per Minute", Rate{100, time.Minute}, "100/min"},
		{"3/hour", Rate{3, time.Hour}, "3/h"},
		{"150/day", Rate{150, 24 * time.Hour}, "150/day"},
		{"1/week", Rate{1, 7 * 24 * time.Hour}, "1/7d"},
		{"5/10s", Rate{5, 10 * time.Second}, "5/10s"},
		{"5 per 90 minutes", Rate{5, 90 * time.Minute}, "5/1h30m"},
		{"1/ms", Rate{1, time.Millisecond}, "1/1ms"},
		{"0.5/s", Rate{1, 2 * time.Second}, "1/2s"},
		{".25/s", Rate{1, 4 * time.Second}, "1/4s"},
		{"2.50/min", Rate{5, 2 * time.Minute}, "5/2m"},
		{"2.0/s", Rate{2, time.Second}, "2/s"},
		{"10_000/s", Rate{10_000, time.Second}, "10000/s"},
		{"1_000.5/s", Rate{2001, 2 * time.Second}, "2001/2s"},
		{"1000.000/s", Rate{1000, time.Second}, "1000/s"},
		{"0.125/s", Rate{1, 8 * time.Second}, "1/8s"},
		{"0/min", Rate{0, time.Minute}, "0/min"},
		{"0.0/s", Rate{0, time.Second}, "0/s"},
		{"9007199254740991/s", Rate{1<<53 - 1, time.Second}, "9007199254740991/s"},
	} {
		for _, text := range []string{tt.text, tt.written} {
			if got, err := ParseRate(text); got != tt.want || err != nil {
				t.Errorf("ParseRate(%q) = %#v, %v; want %#v", text, got, err, tt.want)
			}
		}
		if got := tt.want.String(); got != tt.written {
			t.Errorf("%#v is written %q, want %q", tt.want, got, tt.written)
		}
	}
}

func TestParseRateRefuses(t *testing.T) {
	const (
		shape  = " is not a rate: write a number and a period, such as 50/s, 100/min or 5/10s"
		period = " has no usable period: write s, min, h, day or a duration such as 10s"
		short  = " has a period shorter than 1ms"
	)
	for text, want := range map[string]string{
		"": shape, "50": shape, "/s": shape, "50/": shape, "-1/s": shape, "1,5/s": shape,
		"_1/s": shape, "1_/s": shape, "1__0/s": shape, "1.000.000/s": shape,
		"10.000/s": " can be read two ways: write the number as 10 or 10000",
		"5/10":     period, "5/month": period, "5/-1s": period, "5/s/s": period,
		"5/0s": short, "5/us": short,
		"9007199254740992/s": " has a number larger than 9007199254740991",
		"0.0001/day":         " has too fine a fraction: write a whole number over a longer period",
	} {
		want = `"` + text + `"` + want
		if _, err := ParseRate(text); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestRateOfZeroIsSet(t *testing.T) {
	for _, tt := range []struct {
		rate      Rate
		isZero    bool
		perSecond float64
	}{
		{Rate{}, true, 0},
		{Rate{0, time.Second}, false, 0},
		{Rate{30, time.Minute}, false, 0.5},
	} {
		if isZero, perSecond := tt.rate.IsZero(), tt.rate.PerSecond(); isZero != tt.isZero || perSecond != tt.perSecond {
			t.Errorf("%#v: IsZero %v and PerSecond %v, want %v and %v", tt.rate, isZero, perSecond, tt.isZero, tt.perSecond)
		}
	}
}

func TestRateIsTextInJSON(t *testing.T) {
	var r Rate
	if err := json.Unmarshal([]byte(`"0.5/s"`), &r); err != nil {
		t.Fatal(err)
	}
	if got, err := json.Marshal(r); string(got) != `"1/2s"` || err != nil {
		t.Errorf(`got %s, %v; want "1/2s"`, got, err)
	}
	if err := json.Unmarshal([]byte(`"fast"`), &r); err == nil {
		t.Error(`"fast" was read as a rate`)
	}
	unset, _ := json.Marshal(Rate{})
	r = Rate{1, time.Second}
	if err := json.Unmarshal(unset, &r); err != nil || !r.IsZero() {
		t.Errorf("no rate is written %s, and read back as %#v, %v", unset, r, err)
	}
}

func FuzzParseRate(f *testing.F) {
	for _, seed := range []string{"50/s", "0.5/s", "100 per minute", "5/1h30m", "10_000/day", "0/ms", "1/1.5ms", "9007199254740991/7d", "1e9/s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		rate, err := ParseRate(text)
		if err != nil {
			return
		}
		if rate.N < 0 || rate.N > maxCount || rate.Period < time.Millisecond {
			t.Fatalf("%q gave %+v", text, rate)
		}
		if again, err := ParseRate(rate.String()); again != rate || err != nil {
			t.Fatalf("%q gave %+v, written %s, which gave %+v, %v", text, rate, rate, again, err)
		}
	})
}
