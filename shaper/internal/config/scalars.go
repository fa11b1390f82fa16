package config

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
)

// A scalar is a type of single value. Only its text counts, so a value reads
// the same bare, quoted or from the environment.
type scalar[T comparable] struct {
	want  string // completes "must be"
	parse func(text string) (T, error)
}

var (
	rate     = scalar[algorithms.Rate]{"a rate such as 50/s", algorithms.ParseRate}
	duration = scalar[time.Duration]{"a duration such as 30s", units.ParseDuration}
	size     = scalar[int64]{"a size such as 512KiB", parseSize}
	count    = scalar[int]{"a whole number", parseWhole[int]}
	cost     = scalar[int64]{"a whole number", parseWhole[int64]}
	number   = scalar[float64]{"a number", parseNumber}
	boolean  = choice("true", "false")
)

// into returns a field's reader that stores its value in target. A value that
// cannot be read leaves target as it was.
func (s scalar[T]) into(target *T) func(*value) {
	return func(v *value) {
		if got, ok := s.read(v); ok {
			*target = got
		}
	}
}

// intoOptional is into for a target that is nil unless the field is written.
func (s scalar[T]) intoOptional(target **T) func(*value) {
	return func(v *value) {
		if got, ok := s.read(v); ok {
			*target = &got
		}
	}
}

func (s scalar[T]) read(v *value) (got T, ok bool) {
	if v.node.kind != kindScalar {
		v.failShape(s.want)
		return got, false
	}
	text, faults := v.reader.env.expand(v.node.text)
	for _, fault := range faults {
		v.fail(fault)
	}
	if faults != nil {
		return got, false
	}
	got, err := s.parse(strings.TrimSpace(text))
	switch {
	case err == nil:
	case strings.ContainsFunc(text, isInvisible):
		v.fail(fmt.Sprintf("%.40q has a non-breaking space or invisible character: type a plain space or remove it", text))
	case text != v.node.text:
		v.fail(fmt.Sprintf("%v (from %.40q)", err, v.node.text))
	default:
		v.fail(err.Error())
	}
	return got, err == nil
}

// nonZero refuses a zero, for the fields in which Go's zero stands for the
// default. The argument says what that default is.
func (s scalar[T]) nonZero(unset string) scalar[T] {
	return scalar[T]{s.want, func(text string) (T, error) {
		var zero T
		got, err := s.parse(text)
		if err == nil && got == zero {
			err = errors.New("must be above zero: leave it out for " + unset)
		}
		return got, err
	}}
}

// choice is one of two words in any letter case, the first standing for true.
func choice(yes, no string) scalar[bool] {
	want := yes + " or " + no
	return scalar[bool]{want, func(text string) (bool, error) {
		if !strings.EqualFold(text, yes) && !strings.EqualFold(text, no) {
			return false, fmt.Errorf("must be %s, not %.40q", want, text)
		}
		return strings.EqualFold(text, yes), nil
	}}
}

var (
	// decimal has none of YAML's other bases, so 010 is ten.
	decimal = regexp.MustCompile(`^[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?$`)
	// dottedThousands is ten to some writers and ten thousand to others.
	dottedThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.000$`)
)

func isDecimal(text string) bool { return len(text) <= 64 && decimal.MatchString(text) }

func parseWhole[T int | int64](text string) (T, error) {
	if dottedThousands.MatchString(text) {
		return 0, fmt.Errorf("%q can be read two ways: write %s or %s", text, strings.TrimSuffix(text, ".000"), strings.Replace(text, ".", "", 1))
	}
	// A float64 would round 9007199254740993, and take 1.00000000000000001 for whole.
	var exact *big.Rat
	if isDecimal(text) {
		exact, _ = new(big.Rat).SetString(strings.ReplaceAll(text, "_", ""))
	}
	if exact == nil || !exact.IsInt() {
		return 0, fmt.Errorf("%.40q is not a whole number: write digits, such as 100 or 10_000", text)
	}
	n := exact.Num().Int64()
	if !exact.Num().IsInt64() || int64(T(n)) != n {
		return 0, fmt.Errorf("%.40q is too large", text)
	}
	return T(n), nil
}

func parseNumber(text string) (float64, error) {
	if !isDecimal(text) {
		return 0, fmt.Errorf("%.40q is not a number: write digits, such as 4 or 0.5", text)
	}
	n, _ := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64) // out of range is infinity
	if math.IsInf(n, 0) {
		return 0, fmt.Errorf("%.40q is too large", text)
	}
	return n, nil
}

// parseSize lets a bare number of bytes be written like any other whole number.
func parseSize(text string) (int64, error) {
	if isDecimal(text) {
		n, err := parseWhole[int64](text)
		if err != nil {
			return 0, err
		}
		text = strconv.FormatInt(n, 10)
	}
	return units.ParseSize(text)
}
