// Package trace reads a record of past requests: CSV and its kin with a header,
// JSON Lines, or an access log.
//
// The bytes become lines (text.go), the first lines show the format, a format
// turns lines into rows of named cells (table.go, jsonl.go, accesslog.go), and
// the chosen cells become a [Request] (columns.go, clock.go, number.go).
//
// A line that cannot be read is counted, and the rest go on. A value that can be
// read in two ways ends the reading, with the option that settles it.
package trace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// maxRequests keeps a simulation within a few gigabytes.
	maxRequests = 50_000_000
	// maxFaults is how many unreadable lines are kept to be shown.
	maxFaults = 10
)

// Options say what a trace does not. Errors name each as the flag that sets it.
type Options struct {
	Time []string // the column of the time, or those of the date and the time of day; default: found
	Key  []string // the columns of the key; default: one key for all
	Cost []string // the columns whose sum is the cost; default: 1

	TimeFormat string         // one of [TimeFormats]
	Zone       *time.Location // of times that carry no offset
	Decimal    string         // one of [Decimals]
	Encoding   string         // a name such as windows-1252
}

// A Request is one row.
type Request struct {
	At   int64 // Unix nanoseconds
	Cost int64 // from 1
	Key  int32 // an index of [Trace.Keys]
}

// A Trace has at least one request. They are in the order of their times, and then of their lines.
type Trace struct {
	Requests []Request
	Keys     []string
	Unreadable
	// Notes tell what was assumed or passed over.
	Notes []string
}

// Unreadable counts the lines that were left out, and keeps the first few.
type Unreadable struct {
	Count  int     `json:"unreadable"`
	Faults []Fault `json:"unreadable_lines,omitempty"`
}

// A Fault is a line that cannot be read.
type Fault struct {
	Line    int    `json:"line"`
	Problem string `json:"problem"`
	Text    string `json:"text"` // its beginning
}

// String is safe to print, whatever the lines held.
func (u Unreadable) String() string {
	var b strings.Builder
	for _, f := range u.Faults {
		fmt.Fprintf(&b, "\n  line %d: %s\n    %q", f.Line, f.Problem, f.Text)
	}
	if more := u.Count - len(u.Faults); more > 0 {
		fmt.Fprintf(&b, "\n  and %d more", more)
	}
	return lines(u.Count) + " cannot be read:" + b.String()
}

func lines(n int) string {
	if n == 1 {
		return "1 line"
	}
	return fmt.Sprintf("%d lines", n)
}

// A doubtError is a value that can be read in two ways.
type doubtError string

func (e doubtError) Error() string { return string(e) }

func doubtf(format string, args ...any) error { return doubtError(fmt.Sprintf(format, args...)) }

// A format turns a line into cells, one for each of its columns. They are valid until the next call.
type format interface {
	columns() []string
	split(line) ([]cell, error)
}

// A cell is one value of a row.
type cell struct {
	text string
	// exact marks a JSON number, in which a point is never anything but the decimal one.
	exact bool
}

// errNoRow is what a format makes of a line that holds nothing.
var errNoRow = errors.New("no row")

// Read reads a whole trace, which may be compressed.
func Read(ctx context.Context, r io.Reader, opts Options) (*Trace, error) {
	text, err := openText(r, opts.Encoding)
	if err != nil {
		return nil, err
	}
	defer text.close()
	t := new(Trace)
	f, err := t.formatOf(text, &opts)
	if err != nil {
		return nil, cmp.Or(text.err, err)
	}
	rows, err := newRowReader(t, f, text.head(), &opts)
	if err != nil {
		return nil, err
	}
	if table, ok := f.(*table); ok {
		table.text = text // from here on a row may take further lines
	}
	comments := 0
	for l, ok := text.next(); ok; l, ok = text.next() {
		if l.number%4096 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		err := rows.add(l)
		if _, doubt := errors.AsType[doubtError](err); doubt {
			return nil, fmt.Errorf("line %d: %w", l.number, err)
		}
		switch {
		case len(t.Requests) > maxRequests:
			return nil, fmt.Errorf("it has more than %d requests: simulate a part of it", maxRequests)
		case err == nil || errors.Is(err, errNoRow):
		case l.isComment():
			comments++
		default:
			if t.Count++; len(t.Faults) < maxFaults {
				t.Faults = append(t.Faults, Fault{l.number, err.Error(), fmt.Sprintf("%.120s", l.text)})
			}
		}
	}
	t.notef(comments, "%s beginning with # passed over as comments")
	if err := cmp.Or(text.err, t.shortage(), rows.finish()); err != nil {
		return nil, err
	}
	byTime := func(a, b Request) int { return cmp.Compare(a.At, b.At) }
	if !slices.IsSortedFunc(t.Requests, byTime) {
		sortStably(t.Requests)
	}
	return t, nil
}

// Columns returns the names of a trace's columns that are safe to print, or none if it cannot be read.
func Columns(r io.Reader, opts Options) []string {
	text, err := openText(r, opts.Encoding)
	if err != nil {
		return nil
	}
	defer text.close()
	f, err := new(Trace).formatOf(text, &opts)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(f.columns()), func(name string) bool { return name == "" || strconv.Quote(name) != `"`+name+`"` })
}

// sortStably sorts by time. With the place as a tie-breaker it makes far fewer moves than a stable sort.
func sortStably(requests []Request) {
	type placed struct {
		Request
		place int
	}
	all := make([]placed, len(requests))
	for i, r := range requests {
		all[i] = placed{r, i}
	}
	slices.SortFunc(all, func(a, b placed) int { return cmp.Or(cmp.Compare(a.At, b.At), a.place-b.place) })
	for i := range all {
		requests[i] = all[i].Request
	}
}

// shortage refuses a trace of which too little was read for a result to mean anything.
func (t *Trace) shortage() error {
	switch {
	case t.Count > len(t.Requests):
		return fmt.Errorf("most of it is unreadable. %s", t.Unreadable)
	case len(t.Requests) == 0:
		return errors.New("it has no requests")
	}
	return nil
}

// notef adds a note about n lines, if there are any.
func (t *Trace) notef(n int, format string) {
	if n > 0 {
		t.Notes = append(t.Notes, fmt.Sprintf(format, lines(n)))
	}
}

func (t *Trace) formatOf(text *text, opts *Options) (format, error) {
	head := slices.DeleteFunc(slices.Clone(text.head()), func(l line) bool { return strings.TrimSpace(l.text) == "" })
	if len(head) == 0 {
		return nil, errors.New("it is empty")
	}
	objects, hits := 0, 0
	for _, l := range head {
		if isObject(l.text) {
			objects++
		} else if _, err := new(accessLog).split(l); err == nil {
			hits++
		}
	}
	first := strings.TrimSpace(head[0].text)
	switch {
	case first == "[" || first == "{" || strings.HasPrefix(first, "[{"):
		return nil, errors.New("it is one JSON document, and a trace has one object on each line: convert it with jq -c '.[]', or jq -c . if it is no array")
	case 3*objects >= len(head) || first[0] == '{':
		return newJSONLines(head), nil
	case 3*hits >= len(head):
		return new(accessLog), nil
	}
	return newTable(t, text, head, opts)
}

// SpeedUp divides every request's distance from the first by the factor.
func (t *Trace) SpeedUp(factor float64) error {
	first, last := t.Requests[0].At, t.Requests[len(t.Requests)-1].At
	if float64(first)+float64(last-first)/factor >= float64(latest) {
		return errors.New("at that speed it would end after the year 2100")
	}
	for i := range t.Requests {
		if r := &t.Requests[i]; factor != 1 {
			r.At = first + int64(float64(r.At-first)/factor)
		}
	}
	return nil
}
