package trace

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/width"
)

// maxCost is the largest whole number that JSON holds exactly.
const maxCost = 1<<53 - 1

// Decimals are the values of [Options.Decimal].
var Decimals = []string{"point", "comma"}

var (
	// twoWays is a thousand and more to some writers, and a fraction to others.
	twoWays = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// grouped has its thousands set apart, in the Western or the Indian way.
	grouped = regexp.MustCompile(`^[1-9]\d{0,2}(?:[.,'’_\p{Zs}]\d{2,3})*[.,'’_\p{Zs}]\d{3}$`)
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// narrow trims a number or a time, and writes its full-width digits and marks in ASCII.
func narrow(text string) string {
	if strings.IndexByte(text, 0xef) >= 0 { // with which each of those begins
		text = width.Fold.String(text)
	}
	return strings.TrimSpace(text)
}

func allDigits(text string) bool {
	for i := range len(text) {
		if !isDigit(text[i]) {
			return false
		}
	}
	return text != ""
}

// cutNumber returns the digits before and after the decimal mark, which decimal names if it is known.
func cutNumber(text, decimal string) (whole, fraction string, ok bool) {
	if whole = strings.TrimPrefix(text, "+"); allDigits(whole) {
		return whole, "", true
	}
	// Of the marks only the last can be the decimal one, and only if there is no other like it.
	if i := strings.LastIndexAny(whole, ".,"); i >= 0 && strings.IndexByte(whole, whole[i]) == i &&
		(decimal == "" || (decimal == "comma") == (whole[i] == ',')) {
		if whole, fraction = whole[:i], whole[i+1:]; !allDigits(fraction) {
			return "", "", false
		}
	}
	if whole == "" || allDigits(whole) {
		return "0" + whole, fraction, whole+fraction != ""
	}
	if !grouped.MatchString(whole) {
		return "", "", false
	}
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, whole), fraction, true
}

func parseCost(c cell, decimal string) (int64, error) {
	text := narrow(c.text)
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= 0 && n <= maxCost {
		return n, nil
	}
	if c.exact {
		decimal = "point"
	}
	if text == "" {
		return 0, errors.New("the cost is missing")
	}
	if decimal == "" && twoWays.MatchString(text) {
		thousands := "comma"
		if strings.Contains(text, ",") {
			thousands = "point"
		}
		return 0, doubtf("the cost %q can be read two ways: if it is %s, say --decimal %s", text, text[:len(text)-4]+text[len(text)-3:], thousands)
	}
	if whole, fraction, ok := cutNumber(text, decimal); ok && strings.Trim(fraction, "0") == "" {
		if n, err := strconv.ParseInt(whole, 10, 64); err == nil && n <= maxCost {
			return n, nil
		}
	} else if f, ok := parseExponent(text); ok && f == math.Trunc(f) && f <= maxCost {
		return int64(f), nil
	}
	return 0, fmt.Errorf("the cost %.40q is not a whole number from 0 to %d", text, int64(maxCost))
}

// parseExponent reads a number such as 1.5e3.
func parseExponent(text string) (float64, bool) {
	if text == "" || !isDigit(text[0]) || !strings.ContainsAny(text, "eE") || strings.ContainsAny(text, "xX") {
		return 0, false
	}
	f, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	return f, err == nil
}
