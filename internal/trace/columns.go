package trace

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/internal/wire"
)

// timeNames are what a request's time is usually called, as [plain] writes them.
var timeNames = []string{
	"time", "timestamp", "ts", "t", "at", "datetime", "date", "when", "epoch", "unixtime", "timelocal", "timeiso8601", "msec",
	"arrival", "arrivaltime", "arrivedat", "receivedat", "createdat", "eventtime", "starttime", "offset", "elapsed", "seconds",
}

// plain writes a name without its case, spaces and punctuation.
func plain(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// timeColumns returns the columns that are named like a time, with or without its unit.
func timeColumns(names []string) (found []int) {
	for i, name := range names {
		stem, _ := unitInName(name)
		if slices.Contains(timeNames, plain(name)) || slices.Contains(timeNames, plain(stem)) {
			found = append(found, i)
		}
	}
	return found
}

func findColumn(names []string, want string) (int, error) {
	for _, form := range []func(string) string{strings.TrimSpace, plain} {
		same := func(name string) bool { return form(name) == form(want) && form(want) != "" }
		if i := slices.IndexFunc(names, same); i >= 0 && slices.ContainsFunc(names[i+1:], same) {
			return 0, fmt.Errorf("two columns are named %.70q: rename one", want)
		} else if i >= 0 {
			return i, nil
		}
	}
	if meant, ok := spelling.Nearest(want, names); ok {
		return 0, fmt.Errorf("there is no column %.70q: did you mean %.70q?", want, meant)
	}
	if !utf8.ValidString(strings.Join(names, " ")) {
		return 0, fmt.Errorf("there is no column %.70q, and the header is not UTF-8: %s", want, nameEncoding)
	}
	return 0, fmt.Errorf("there is no column %.70q: the columns are %s", want, list(names))
}

// findColumns also takes several names joined by commas or plus signs, unless that is one column's name.
func findColumns(names []string, flag string, wanted []string) (found []int, err error) {
	for _, want := range wanted {
		parts := []string{want}
		if !slices.Contains(names, want) {
			parts = strings.Split(strings.ReplaceAll(want, "+", ","), ",")
		}
		for _, part := range parts {
			i, err := findColumn(names, part)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", flag, err)
			}
			found = append(found, i)
		}
	}
	return found, nil
}

func list(names []string) string {
	const most = 30
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, fmt.Sprintf("%.70q", name))
	}
	if len(names) > most {
		quoted = append(quoted, "and "+strconv.Itoa(len(names)-most)+" more")
	}
	return strings.Join(quoted, ", ")
}

// guessTime finds the time by the values in the first lines and, where they leave a choice, by the columns' names.
func guessTime(f format, head []line) ([]int, error) {
	names := f.columns()
	rows, timed, clocks := 0, make([]int, len(names)), make([]int, len(names))
	for _, l := range head[:min(len(head), 100)] {
		cells, err := f.split(l)
		if err == nil {
			rows++
		}
		for i, c := range cells {
			if looksLikeTime(c.text) {
				timed[i]++
			} else if s, err := parseStamp(c.text); err == nil && s.hasClock && s.parts == 0 {
				clocks[i]++
			}
		}
	}
	mostly := func(counts []int) (found []int) {
		for i, n := range counts {
			if 2*n > rows {
				found = append(found, i)
			}
		}
		return found
	}
	byValue, byName := mostly(timed), timeColumns(names)
	both := slices.DeleteFunc(slices.Clone(byName), func(i int) bool { return !slices.Contains(byValue, i) })
	for _, found := range [][]int{both, byValue, byName} {
		if len(found) > 1 {
			return nil, fmt.Errorf("the time could be in %s: name its column with --time", list(pick(names, found)))
		}
		if len(found) == 0 {
			continue
		}
		// A date goes with the time of day beside it. A number that only looks like a time may be an id.
		if clock := mostly(clocks); len(clock) == 1 && clock[0] != found[0] && isBareDate(f, head, found[0]) {
			return append(found, clock...), nil
		}
		if others := slices.DeleteFunc(slices.Clone(byName), func(i int) bool { return i == found[0] }); len(both) == 0 && len(others) > 0 {
			return nil, fmt.Errorf("the time could be in %s: name its column with --time", list(pick(names, append(others, found...))))
		}
		return found, nil
	}
	return nil, fmt.Errorf("no column looks like a time: name one of %s with --time", list(names))
}

func isBareDate(f format, head []line, column int) bool {
	for _, l := range head {
		if cells, err := f.split(l); err == nil {
			if s, err := parseStamp(cells[column].text); err == nil && s.parts > 0 {
				return !s.hasClock || s.clock == 0
			}
		}
	}
	return false
}

func pick(names []string, columns []int) []string {
	picked := make([]string, len(columns))
	for i, column := range columns {
		picked[i] = names[column]
	}
	return picked
}

const nameEncoding = "name the file's encoding, such as --encoding windows-1252"

// A rowReader adds rows to a trace.
type rowReader struct {
	trace           *Trace
	format          format
	time, key, cost []int
	clock           clock
	decimal         string
	keys            map[string]int32
	keyless, free   int // rows with an empty key, and with a cost of 0
}

func newRowReader(t *Trace, f format, head []line, opts *Options) (*rowReader, error) {
	r := &rowReader{trace: t, format: f, decimal: opts.Decimal, keys: map[string]int32{}}
	names := f.columns()
	if len(names) == 0 {
		return nil, errors.New("none of its first lines is one whole JSON object with members")
	}
	var errs [3]error
	if r.time, errs[0] = findColumns(names, "--time", opts.Time); len(opts.Time) == 0 {
		r.time, errs[0] = guessTime(f, head)
	}
	r.key, errs[1] = findColumns(names, "--key", opts.Key)
	r.cost, errs[2] = findColumns(names, "--cost", opts.Cost)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	r.clock = newClock(names[r.time[0]], opts)
	return r, nil
}

func (r *rowReader) add(l line) error {
	if l.cut {
		return fmt.Errorf("it is longer than %d bytes", maxLineBytes)
	}
	cells, err := r.format.split(l)
	if err != nil {
		return err
	}
	when := make([]string, 0, 2)
	for _, column := range r.time {
		when = append(when, cells[column].text)
	}
	at, err := r.clock.read(strings.Join(when, " "), l.number)
	if err != nil {
		return err
	}
	cost, err := r.costOf(cells)
	if err != nil {
		return err
	}
	key, err := r.keyOf(cells)
	if err != nil {
		return err
	}
	if cost == 0 && r.cost != nil {
		r.free++
	}
	r.clock.keep(at, len(r.trace.Requests))
	r.trace.Requests = append(r.trace.Requests, Request{At: at.instant, Cost: max(cost, 1), Key: key})
	return nil
}

func (r *rowReader) costOf(cells []cell) (sum int64, err error) {
	for _, column := range r.cost {
		n, err := parseCost(cells[column], r.decimal)
		if err != nil {
			return 0, fmt.Errorf("column %.70q: %w", r.format.columns()[column], err)
		}
		if sum += n; sum > maxCost {
			return 0, fmt.Errorf("the cost is above %d", int64(maxCost))
		}
	}
	return sum, nil
}

// keyOf makes a key of several parts as a route does.
func (r *rowReader) keyOf(cells []cell) (int32, error) {
	parts := make([]string, 0, 4)
	for _, column := range r.key {
		if parts = append(parts, cells[column].text); !utf8.ValidString(cells[column].text) {
			return 0, doubtf("the key %.70q is not UTF-8: %s", cells[column].text, nameEncoding)
		}
	}
	key := strings.Join(parts, "")
	if key == "" && r.key != nil {
		r.keyless++
	}
	if len(parts) > 1 {
		var array strings.Builder
		encoder := json.NewEncoder(&array)
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(slices.Clone(parts)) // strings always can be
		key = strings.TrimSpace(array.String())
	}
	index, known := r.keys[key]
	if !known {
		if err := wire.CheckKey(key); err != nil {
			return 0, err
		}
		key, index = strings.Clone(key), int32(len(r.trace.Keys))
		r.keys[key], r.trace.Keys = index, append(r.trace.Keys, key)
	}
	return index, nil
}

func (r *rowReader) finish() error {
	r.trace.notef(r.keyless, "%s with no key counted under the empty key")
	r.trace.notef(r.free, "%s with a cost of 0 counted as 1")
	return r.clock.finish(r.trace)
}
