package trace

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	errNotStamp = errors.New("is not a date and time, such as 2026-01-02 15:04:05, or a Unix time")
	months      = strings.Fields("january february march april may june july august september october november december")
	weekdays    = strings.Fields("monday tuesday wednesday thursday friday saturday sunday")
	fillers     = strings.Fields("T at st nd rd th of")
)

// A stamp is a date and a time of day as written, before the order of the date's numbers is known.
type stamp struct {
	date  [3]string // its numbers
	parts int       // how many of them there are
	month int       // if it is written as a word

	clock    time.Duration
	hasClock bool

	offset    time.Duration // from UTC
	hasOffset bool
	zone      string // an abbreviation other than UTC's
}

// parseStamp reads the numbers and words of a date and a time in any order, as
// no list of layouts has all that people write.
func parseStamp(text string) (s stamp, err error) {
	// What JavaScript, Java and Go add after the offset says nothing more.
	for _, remark := range [...]string{" (", "[", " m="} {
		if i := strings.Index(text, remark); i > 0 {
			text = text[:i]
		}
	}
	for ok := true; text != ""; {
		switch c := text[0]; {
		case isDigit(c):
			text, ok = s.readNumber(text)
		case (c == '+' || c == '-') && s.hasClock && len(text) > 1 && isDigit(text[1]) && (s.parts != 1 || s.month != 0):
			text, ok = s.readOffset(text)
		case isLetter(c):
			end := 1
			for end < len(text) && isLetter(text[end]) {
				end++
			}
			text, ok = text[end:], s.readWord(text[:end])
		case strings.IndexByte(" -/.,:_[]", c) >= 0:
			text = text[1:]
		default:
			rest := strings.TrimLeft(text, "\t\u00a0\u202f年月日")
			text, ok = rest, rest != text
		}
		if !ok {
			return s, errNotStamp
		}
	}
	return s, nil
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func cutDigits(text string) (digits, rest string) {
	end := 0
	for end < len(text) && isDigit(text[end]) {
		end++
	}
	return text[:end], text[end:]
}

// small takes a few digits.
func small(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

// cutPair takes one of the marks and two digits.
func cutPair(text, marks string) (digits, rest string) {
	if text != "" && strings.IndexByte(marks, text[0]) >= 0 {
		if digits, rest = cutDigits(text[1:]); len(digits) == 2 {
			return digits, rest
		}
	}
	return "", text
}

func (s *stamp) hasDate() bool { return s.parts == 3 || s.parts == 2 && s.month != 0 }

func (s *stamp) readNumber(text string) (rest string, ok bool) {
	digits, rest := cutDigits(text)
	marks := ":"
	if s.hasDate() {
		marks = ":.-"
	}
	if minutes, after := cutPair(rest, marks); minutes != "" && len(digits) <= 2 && !s.hasClock {
		seconds, after := cutPair(after, rest[:1])
		return s.setClock(digits, minutes, seconds, after)
	}
	switch n := len(digits); {
	case s.parts == 0 && (n == 8 || n == 14):
		if s.date, s.parts = [3]string{digits[:4], digits[4:6], digits[6:8]}, 3; n == 14 {
			return s.setClock(digits[8:10], digits[10:12], digits[12:], rest)
		}
		return rest, true
	case s.hasDate() && !s.hasClock && n == 6:
		return s.setClock(digits[:2], digits[2:4], digits[4:], rest)
	case s.hasDate() || n > 4 || n == 3:
		return "", false
	}
	s.date[s.parts] = digits
	s.parts++
	return rest, true
}

func (s *stamp) setClock(hours, minutes, seconds, rest string) (string, bool) {
	h, m, sec := small(hours), small(minutes), 0
	if seconds != "" {
		sec = small(seconds)
	}
	s.clock, s.hasClock = time.Duration(h*3600+m*60+sec)*time.Second, true
	if seconds != "" && len(rest) > 1 && strings.IndexByte(".,:", rest[0]) >= 0 && isDigit(rest[1]) {
		var fraction string
		fraction, rest = cutDigits(rest[1:])
		s.clock += time.Duration(billionths(fraction))
	}
	return rest, (h < 24 || s.clock == 24*time.Hour) && m < 60 && sec <= 60
}

// billionths takes the digits after a decimal mark.
func billionths(fraction string) (n int64) {
	for i := range 9 {
		if n *= 10; i < len(fraction) {
			n += int64(fraction[i] - '0')
		}
	}
	return n
}

func (s *stamp) readOffset(text string) (rest string, ok bool) {
	hours, rest := cutDigits(text[1:])
	minutes, rest := cutPair(rest, ":")
	if len(hours) == 4 && minutes == "" {
		hours, minutes = hours[:2], hours[2:]
	}
	h, m := small(hours), small("0"+minutes)
	if s.offset, s.hasOffset = time.Duration(h*60+m)*time.Minute, true; text[0] == '-' {
		s.offset = -s.offset
	}
	return rest, len(hours) <= 2 && h <= 14 && m < 60
}

func (s *stamp) readWord(word string) bool {
	is := func(other string) bool { return strings.EqualFold(word, other) }
	begins := func(name string) bool { return len(word) >= 3 && len(word) <= len(name) && is(name[:len(word)]) }
	switch {
	case slices.ContainsFunc(fillers, is):
	case is("Z") || is("UTC") || is("GMT"):
		s.hasOffset = true
	case is("AM") || is("PM"):
		if !s.hasClock || s.clock >= 13*time.Hour {
			return false
		}
		if s.clock %= 12 * time.Hour; is("PM") {
			s.clock += 12 * time.Hour
		}
	case slices.ContainsFunc(months, begins) && s.month == 0 && s.parts < 3:
		s.month = 1 + slices.IndexFunc(months, begins)
	case slices.ContainsFunc(weekdays, begins):
	case s.hasClock && len(word) >= 3 && len(word) <= 5 && word == strings.ToUpper(word):
		s.zone = word
	default:
		return false
	}
	return true
}

// orders returns the ways in which the date can be meant. One that begins with its year has only one.
func (s *stamp) orders() []string {
	switch {
	case len(s.date[0]) == 4:
		return dateOrders[2:]
	case len(s.date[s.parts-1]) != 4:
		if s.month != 0 {
			return dateOrders[1:]
		}
		return dateOrders
	case s.month != 0:
		return dateOrders[1:2]
	}
	return dateOrders[:2]
}

var dateOrders = []string{"mdy", "dmy", "ymd"}

// instant returns the time in Unix nanoseconds, if the date exists in that order.
func (s *stamp) instant(order string, zone *time.Location) (int64, bool) {
	year, month, day, next := 0, s.month, 0, 0
	for _, part := range []byte(order) {
		if part == 'm' && s.month != 0 {
			continue
		}
		switch n := small(s.date[next]); part {
		case 'y':
			if year = n; len(s.date[next]) == 2 {
				year = 1970 + (n+30)%100
			}
		case 'm':
			month = n
		default:
			day = n
		}
		next++
	}
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if year < 1971 || year >= 2100 || month < 1 || month > 12 || t.Day() != day || day > 31 {
		return 0, false
	}
	if !s.hasOffset && zone != nil {
		return time.Date(year, time.Month(month), day, 0, 0, int(s.clock/time.Second), int(s.clock%time.Second), zone).UnixNano(), true
	}
	return t.UnixNano() + int64(s.clock-s.offset), true
}
