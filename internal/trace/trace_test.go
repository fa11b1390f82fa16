package trace

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func read(t *testing.T, text string, opts Options) (*Trace, error) {
	t.Helper()
	return Read(t.Context(), strings.NewReader(text), opts)
}

// rows writes each request as its time, key and cost.
func rows(tr *Trace) (all []string) {
	for _, r := range tr.Requests {
		all = append(all, fmt.Sprint(time.Unix(0, r.At).UTC().Format(time.RFC3339Nano), " ", tr.Keys[r.Key], " ", r.Cost))
	}
	return all
}

func want(t *testing.T, text string, opts Options, wanted ...string) *Trace {
	t.Helper()
	tr, err := read(t, text, opts)
	if err != nil {
		t.Fatalf("%.200q: %v", text, err)
	}
	if got := rows(tr); !slices.Equal(got, wanted) {
		t.Errorf("%.200q:\n got %q\nwant %q", text, got, wanted)
	}
	return tr
}

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*")
	if len(paths) == 0 {
		t.Fatal("no samples")
	}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		opts := Options{Key: []string{"user"}, Cost: []string{"in+out"}}
		if strings.Contains(path, "1252") {
			opts.Encoding = "windows-1252"
		}
		for _, text := range []string{string(data), gzipped(string(data))} {
			if tr := want(t, text, opts, "2026-03-14T09:00:00Z José 1207", "2026-03-14T09:00:01.5Z a, b 12"); tr.Count > 0 {
				t.Errorf("%s: %s", path, tr.Unreadable)
			}
		}
	}
}

func TestSpellingsOfOneTime(t *testing.T) {
	for _, text := range []string{
		"2026-03-14T15:04:05Z", "2026-03-14 15:04:05", "2026/03/14 15:04:05.000", "2026-03-14 15:04:05,000", "2026-03-14T16:04:05+01:00",
		"2026-03-14 10:04:05-05", "2026-03-14 20:34:05 +0530 IST m=+0.1", "20260314T150405Z", "20260314150405", "14/Mar/2026:15:04:05 +0000",
		"Sat, 14 Mar 2026 15:04:05 GMT", "Sat Mar 14 15:04:05 UTC 2026", "Sat Mar 14 10:04:05 -0500 2026", "March 14th, 2026 at 3:04:05 PM", "3/14/2026 3:04:05 pm",
		"14.03.2026 15:04:05", "Sat Mar 14 2026 16:04:05 GMT+0100 (Central European Time)", "2026年3月14日 15:04:05", "2026-03-14T16:04:05+01:00[Europe/Paris]",
		"1773500645", "1773500645.000", "1773500645000", "1773500645000000", "1773500645000000000", "1.773500645e9", "1,773,500,645", "１７７３５００６４５",
	} {
		want(t, "time\tn\n"+text+"\t1", Options{}, "2026-03-14T15:04:05Z  1")
	}
}

func TestWhatCanBeReadTwoWaysNeedsAnOption(t *testing.T) {
	cost, key := []string{"n"}, []string{"n"}
	for _, c := range []struct {
		row, words string
		without    Options
		fix        func(*Options)
		want       string
	}{
		{"01/02/2024 10:00;1", `"01/02/2024 10:00".*--time-format dmy`, Options{}, func(o *Options) { o.TimeFormat = "dmy" }, "2024-02-01T10:00:00Z  1"},
		{"14/03/26 10:00;1", `"14/03/26 10:00".*--time-format`, Options{}, func(o *Options) { o.TimeFormat = "dmy" }, "2026-03-14T10:00:00Z  1"},
		{"1500;1", `"1500".*--time-format s`, Options{}, func(o *Options) { o.TimeFormat = "ms" }, "2000-01-01T00:00:01.5Z  1"},
		{"46095,5;1", `"46095,5".*excel`, Options{}, func(o *Options) { o.TimeFormat = "excel" }, "2026-03-14T12:00:00Z  1"},
		{"2026-03-14 10:00 CST;1", `CST.*--zone`, Options{}, func(o *Options) { o.Zone = time.FixedZone("", 8*3600) }, "2026-03-14T02:00:00Z  1"},
		{"2026-03-14;1.234", `"1.234".*--decimal comma`, Options{Cost: cost}, func(o *Options) { o.Decimal = "comma" }, "2026-03-14T00:00:00Z  1234"},
		{"2026-03-14;2,000", `"2,000".*--decimal point`, Options{Cost: cost}, func(o *Options) { o.Decimal = "comma" }, "2026-03-14T00:00:00Z  2"},
		{"2026-03-14;\xe9", `"\xe9".*--encoding`, Options{Key: key}, func(o *Options) { o.Encoding = "windows-1251" }, "2026-03-14T00:00:00Z й 1"},
	} {
		text, opts := "time;n\n"+c.row, c.without
		_, err := read(t, text, opts)
		for _, words := range append(strings.Split(c.words, ".*"), "line 2") {
			if err == nil || !strings.Contains(err.Error(), words) {
				t.Errorf("%q: got %v, want %s", c.row, err, words)
			}
		}
		c.fix(&opts)
		want(t, text, opts, c.want)
	}
}

func TestALaterLineSettlesTheOrderOfDates(t *testing.T) {
	want(t, "time\n01/02/2024 10:00\n01/13/2024 10:00", Options{}, "2024-01-02T10:00:00Z  1", "2024-01-13T10:00:00Z  1")
	want(t, "time\n01/02/2024 10:00\n13/01/2024 10:00", Options{}, "2024-01-13T10:00:00Z  1", "2024-02-01T10:00:00Z  1")
}

func TestUnreadableLinesAreCountedAndTakeNoOthersWithThem(t *testing.T) {
	const good = "2026-03-14,a,1\n"
	text := "time,user,n\n" + good + "2026-03-14,\"open,1\n" + good + "never,a,1\n" + good + "2026-03-14,a,1.5\n" + good +
		strings.Repeat("x", 3*maxLineBytes) + "\n" + good + "2026-03-14,a\n2026-03-14,\"two\nlines\",1\n"
	wanted := append(slices.Repeat([]string{"2026-03-14T00:00:00Z a 1"}, 5), "2026-03-14T00:00:00Z two\nlines 1")
	tr := want(t, text, Options{Key: []string{"user"}, Cost: []string{"n"}}, wanted...)
	var numbers []int
	for _, f := range tr.Faults {
		numbers = append(numbers, f.Line)
	}
	if tr.Count != 5 || !slices.Equal(numbers, []int{3, 5, 7, 9, 11}) {
		t.Error(tr.Unreadable)
	}
}

func TestColumns(t *testing.T) {
	want(t, `site:80 2001:db8::1 - bo [14/Mar/2026:10:00:00 +0100] "GET /a?b HTTP/1.1" 200 - "-" "x \"y\""`, Options{Key: []string{"ip,method", "path"}},
		`2026-03-14T09:00:00Z ["2001:db8::/64","GET","/a"] 1`)
	want(t, `{"x": [{"}": 1}], "at": 1773500645.25, "req": {"ip": "a\u00e9", "n": 2.000}}`, Options{Key: []string{"req.ip"}, Cost: []string{"req.n"}},
		"2026-03-14T15:04:05.25Z aé 2")
	want(t, "Date,Time,id\n2026-03-14,15:04:05,7", Options{}, "2026-03-14T15:04:05Z  1")
	want(t, "offset_ms,id\n250,7", Options{}, "2000-01-01T00:00:00.25Z  1")
}

func TestRefusals(t *testing.T) {
	long := gzipped("time,user\n" + strings.Repeat("2026-03-14,a\n", 5000))
	for text, words := range map[string]string{
		"":                           "it is empty",
		"time,user\n":                "it has no requests",
		"time,Usre\n2026-03-14,a":    `no column "user": did you mean "Usre"?`,
		"2026-03-14,a\n2026-03-14,b": "names the columns",
		"PK\x03\x04":                 "save it as CSV",
		long[:len(long)-9]:           "cut short",
		"began,ended,user\n2026-03-14,2026-03-15,a":             `could be in "began", "ended"`,
		"time,user\n2026-03-14,a\nx,a\ny,a":                     "most of it is unreadable",
		"time,user\n13/01/2024 10:00,a\n01/13/2024 10:00,a":     "another order",
		"time,user\n2026-03-14T10:00:00Z,a\n2026-03-14 10:00,a": "line 3 has no zone",
	} {
		if _, err := read(t, text, Options{Key: []string{"user"}}); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%.60q: got %v, want %s", text, err, words)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add("time,k\n14/03/26 3:04 PM +01,\"a\"\n")
	f.Add(`{"t": 1773500645, "k": {"a": ["\"", 1]}}`)
	f.Add(`::1 - - [14/Mar/2026:10:00:00 +0100] "GET / HTTP/1.1" 200 1`)
	f.Fuzz(func(t *testing.T, text string) {
		if tr, err := read(t, text, Options{}); err == nil && (tr.Requests[0].At <= 0 || tr.Requests[len(tr.Requests)-1].At > latest+int64(48*time.Hour)) {
			t.Errorf("a time is out of range: %q", rows(tr))
		}
	})
}
