package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// Instants, in Unix nanoseconds.
const (
	earliest = 631152000 * int64(time.Second)  // 1990: a smaller number is not taken for a Unix time
	origin   = 946684800 * int64(time.Second)  // 2000: where times that count from a start are put
	latest   = 4102444800 * int64(time.Second) // 2100
	// excelEpoch is the day in a spreadsheet's count on which Unix time begins.
	excelEpoch = 25569
)

// TimeFormats are the values of [Options.TimeFormat]: the unit of a number, or the order of a date's parts.
var TimeFormats = []string{"s", "ms", "us", "ns", "excel", "dmy", "mdy", "ymd"}

var timeUnits = map[string]time.Duration{
	"s": time.Second, "sec": time.Second, "secs": time.Second, "seconds": time.Second,
	"ms": time.Millisecond, "millis": time.Millisecond, "us": time.Microsecond, "micros": time.Microsecond,
	"ns": time.Nanosecond, "nanos": time.Nanosecond,
}

// unitInName reads a name such as offset_ms or "time (s)".
func unitInName(name string) (stem string, unit time.Duration) {
	name = strings.ToLower(strings.TrimRight(name, ")]"))
	i := strings.LastIndexAny(name, " _([")
	if unit = timeUnits[name[i+1:]]; unit == 0 {
		return name, 0
	}
	return name[:i+1], unit
}

// A clock reads the times of one trace.
type clock struct {
	unit  time.Duration // of numbers, if it is given
	order string        // of dates, if it is given
	zone  *time.Location

	possible []string // the orders in which every open date so far exists
	open     []openDate
	doubt    error // about the first open date

	// The first lines with a time that has an offset, with one that has none, and with one that counts from a start.
	absolute, local, relative int
	clocks                    bool // whether any time is more than a date
}

// An openDate is a request whose date depends on the order of its parts, and its instant in each.
type openDate struct {
	request  int
	instants [3]int64
}

type reading struct {
	instant  int64
	instants [3]int64 // by dateOrders; all zero unless the date is open
}

func newClock(column string, opts *Options) clock {
	c := clock{unit: timeUnits[opts.TimeFormat], zone: opts.Zone, possible: slices.Clone(dateOrders)}
	switch {
	case opts.TimeFormat == "excel":
		c.unit = units.Day
	case slices.Contains(dateOrders, opts.TimeFormat):
		c.order = opts.TimeFormat
	case c.unit == 0:
		_, c.unit = unitInName(column)
	}
	return c
}

// looksLikeTime reports whether text is a date or a Unix time.
func looksLikeTime(text string) bool {
	if whole, _, ok := cutNumber(text, ""); ok && unixUnit(whole) != 0 {
		return true
	}
	s, err := parseStamp(text)
	return err == nil && s.hasDate() && (s.hasClock || !allDigits(text)) &&
		slices.ContainsFunc(s.orders(), func(order string) bool { _, ok := s.instant(order, nil); return ok })
}

// unixUnit returns the unit in which the number is a Unix time of this age. There is at most one.
func unixUnit(digits string) time.Duration {
	n, err := strconv.ParseInt(digits, 10, 64)
	for unit := time.Second; err == nil && unit > 0; unit /= 1000 {
		if n >= earliest/int64(unit) && n < latest/int64(unit) {
			return unit
		}
	}
	return 0
}

func (c *clock) read(text string, line int) (r reading, err error) {
	if text = narrow(text); text == "" {
		return r, errors.New("the time is missing")
	}
	number := text
	if f, ok := parseExponent(text); ok {
		if mantissa := strings.IndexAny(text, "eE"); f >= 1e8 && mantissa <= 7 {
			return r, fmt.Errorf("the time %.40q has lost its last digits: export it with all of them", text)
		}
		number = strconv.FormatFloat(f, 'f', -1, 64)
	}
	if whole, fraction, ok := cutTime(number); ok && (c.unit != 0 || !looksCompact(number)) {
		r.instant, err = c.readNumber(text, whole, fraction, line)
		return r, err
	}
	s, err := parseStamp(text)
	switch {
	case err != nil || !s.hasDate() && !s.hasClock:
		return r, fmt.Errorf("the time %.60q %w", text, errNotStamp)
	case !s.hasDate():
		return r, fmt.Errorf("the time %.60q lacks its date or its year: if that is in another column, name both, as in --time date,time", text)
	case s.zone != "" && !s.hasOffset && c.zone == nil:
		return r, doubtf("the time %.60q has a zone's abbreviation, which several zones may share: name the zone, such as --zone America/Chicago", text)
	case s.hasOffset:
		c.absolute = cmp.Or(c.absolute, line)
	default:
		c.local = cmp.Or(c.local, line)
	}
	c.clocks = c.clocks || s.hasClock
	return c.readDate(text, &s, line)
}

// cutTime is cutNumber without its cost for the many times that are plainly no number.
func cutTime(text string) (whole, fraction string, ok bool) {
	if strings.ContainsAny(text, ":-/") {
		return "", "", false
	}
	return cutNumber(text, "")
}

// looksCompact recognises 20260102150405.
func looksCompact(text string) bool {
	digits, _ := cutDigits(text)
	return len(digits) == 14
}

func (c *clock) readNumber(text, whole, fraction string, line int) (int64, error) {
	unit := cmp.Or(c.unit, unixUnit(whole))
	if unit == 0 && c.clocks {
		return 0, fmt.Errorf("the time %.40q is not a Unix time from 1990 to 2099", text)
	}
	if unit == 0 {
		return 0, doubtf("the time %.40q is not a Unix time, so its unit is unknown: say --time-format s, ms, us, ns or, for a spreadsheet's days, excel", text)
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	if unit == units.Day {
		n -= excelEpoch
	}
	if err != nil || n < 0 || n >= latest/int64(unit) {
		return 0, fmt.Errorf("the time %.40q is not from 1970 to 2099 in its unit", text)
	}
	at := n*int64(unit) + billionths(fraction)*int64(unit/time.Second) + billionths(fraction)*int64(unit%time.Second)/1e9
	if c.clocks = true; unit == units.Day {
		return int64(time.Duration(at).Round(time.Millisecond)), nil // a spreadsheet keeps no more
	}
	if at < earliest {
		c.relative = cmp.Or(c.relative, line)
		return origin + at, nil
	}
	c.absolute = cmp.Or(c.absolute, line)
	return at, nil
}

func (c *clock) readDate(text string, s *stamp, line int) (r reading, err error) {
	orders := s.orders()
	if slices.Contains(orders, c.order) {
		orders = []string{c.order}
	} else if s.month != 0 && c.order != "" {
		orders = orders[:1]
	}
	differ := false
	for _, order := range orders {
		if at, ok := s.instant(order, c.zone); ok {
			differ = differ || r.instant != 0 && r.instant != at
			r.instant, r.instants[slices.Index(dateOrders, order)] = at, at
		}
	}
	if r.instant == 0 {
		return r, fmt.Errorf("the time %.60q has no date from 1971 to 2099", text)
	}
	if len(orders) == 1 {
		return reading{instant: r.instant}, nil
	}
	const advice = "say --time-format dmy, mdy or ymd"
	c.possible = slices.DeleteFunc(c.possible, func(order string) bool { return r.instants[slices.Index(dateOrders, order)] == 0 })
	if len(c.possible) == 0 {
		return r, doubtf("the date in %.60q has its day and month in another order than an earlier one: %s", text, advice)
	}
	if !differ {
		return reading{instant: r.instant}, nil
	}
	if c.doubt == nil {
		c.doubt = fmt.Errorf("line %d: the date in %.60q can be read in more than one order, and no other line settles it: %s", line, text, advice)
	}
	return r, nil
}

// keep is told which request a reading became.
func (c *clock) keep(r reading, request int) {
	if r.instants != [3]int64{} {
		c.open = append(c.open, openDate{request, r.instants})
	}
}

// finish settles what only the whole trace can.
func (c *clock) finish(t *Trace) error {
	switch {
	case len(c.open) > 0 && len(c.possible) > 1:
		return c.doubt
	case c.relative != 0 && max(c.absolute, c.local) != 0:
		return fmt.Errorf("line %d counts its time from a start, and line %d has a date: give all times in one way", c.relative, max(c.absolute, c.local))
	case c.local != 0 && c.absolute != 0 && c.zone == nil:
		return fmt.Errorf("the time on line %d has no zone, and that on line %d has: name the missing one, such as --zone UTC", c.local, c.absolute)
	case !c.clocks:
		t.Notes = append(t.Notes, "the times are dates only, so each day's requests arrive together at midnight")
	}
	for _, date := range c.open {
		t.Requests[date.request].At = date.instants[slices.Index(dateOrders, c.possible[0])]
	}
	return nil
}
