package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// errMalformed stands for any fault of syntax, until encoding/json has been asked to explain it.
var errMalformed = errors.New("malformed JSON")

// A decoder reads a request as a strict encoding/json would, within the bounds
// in bounds.go. encoding/json cannot be given the whole request, since it builds
// a list of any length before its caller can count it. So the decoder walks the
// objects and lists itself, and hands over only the single values.
type decoder struct {
	scanner[[]byte]
	path []string // the names of the members that it is within
}

// decode reads data, which is valid UTF-8 with no lone surrogate, into v.
func decode(data []byte, v reflect.Value) error {
	d := decoder{scanner: scanner[[]byte]{rest: data}}
	err := d.value(v, false)
	if errors.Is(err, errMalformed) {
		return explainSyntax(data)
	}
	if err == nil && len(d.rest) > 0 {
		return queue.ErrInvalid.Withf("more follows the JSON value, from byte %d", len(data)-len(d.rest)+1)
	}
	return err
}

func explainSyntax(data []byte) error {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(struct{})))
	if !ok || syntax.Offset == int64(len(data)) && endsTooSoon(syntax, data) {
		return queue.ErrInvalid.Withf("malformed JSON: it ends too soon")
	}
	return queue.ErrInvalid.Withf("malformed JSON at byte %d: %v", syntax.Offset, syntax)
}

// endsTooSoon tells the end of the input from a bad last byte. At the end, encoding/json tries a space.
func endsTooSoon(syntax *json.SyntaxError, data []byte) bool {
	message := syntax.Error()
	return strings.HasPrefix(message, "unexpected end") || strings.HasPrefix(message, "invalid character ' '") && !bytes.HasSuffix(data, []byte(" "))
}

func (d *decoder) where() string {
	if len(d.path) == 0 {
		return "the request"
	}
	return strings.Join(d.path, ".")
}

// value reads the next value into v. A payload may be of any length.
func (d *decoder) value(v reflect.Value, payload bool) error {
	d.skipSpace()
	if len(d.rest) == 0 {
		return errMalformed
	}
	first := d.rest[0]
	switch {
	case v.Type() == reflect.TypeFor[json.RawMessage]():
		raw, err := d.raw(payload)
		v.SetBytes(raw)
		return err
	case first == '{' && v.Kind() == reflect.Struct:
		return d.fields(v)
	case first == '{' && v.Kind() == reflect.Map:
		return d.meta(v)
	case first == '[' && v.Kind() == reflect.Slice:
		return d.list(v)
	case first == '{':
		return d.mismatch(v.Type(), "object")
	case first == '[':
		return d.mismatch(v.Type(), "array")
	}
	raw, err := d.raw(payload)
	if err != nil {
		return err
	}
	return d.single(raw, v)
}

// single reads a valid string, number, boolean or null.
func (d *decoder) single(raw []byte, v reflect.Value) error {
	if raw[0] == '"' {
		switch to := v.Addr().Interface().(type) {
		case *string:
			*to = unquoteJSON(raw)
			return nil
		case **string:
			*to = new(unquoteJSON(raw))
			return nil
		}
	}
	err := json.Unmarshal(raw, v.Addr().Interface())
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return d.mismatch(mismatch.Type, mismatch.Value)
	}
	if _, explained := errors.AsType[*queue.Error](err); explained || err == nil {
		return err
	}
	return queue.ErrInvalid.Withf("%s: %.200s", d.where(), err.Error())
}

func unquoteJSON(quoted []byte) string {
	var text strings.Builder
	text.Grow(len(quoted) - 2)
	unescape(&text, quoted[1:len(quoted)-1])
	return text.String()
}

func (d *decoder) mismatch(want reflect.Type, got string) error {
	return queue.ErrInvalid.Withf("%s must be %s, not %.40s", d.where(), describe(want), got)
}

func describe(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return describe(t.Elem())
	case reflect.Int, reflect.Int64:
		return "a whole number"
	case reflect.Float64:
		return "a number"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "an array"
	case reflect.Struct, reflect.Map:
		return "an object"
	default:
		return "a string"
	}
}

// raw takes the JSON of the next value, which is valid unless there is an error.
func (d *decoder) raw(payload bool) ([]byte, error) {
	near := d.rest
	if !payload {
		near = near[:min(len(near), maxFieldBytes+1)]
	}
	length, tooDeep := valueLength(near)
	raw := slices.Clip(d.rest[:length])
	d.rest = d.rest[length:]
	switch {
	case tooDeep:
		return nil, queue.ErrInvalid.Withf("%s is nested more than %d deep, which is the limit", d.where(), maxDepth)
	case !payload && length > maxFieldBytes:
		return nil, d.tooLong(d.where())
	case !json.Valid(raw):
		return nil, errMalformed
	}
	return raw, nil
}

func (d *decoder) tooLong(what string) error {
	limit := int64(maxTextBytes)
	if slices.Contains(d.path, "meta") {
		limit = maxMetaBytes
	}
	return queue.ErrInvalid.Withf("%s is more than %s long, and the limit is %s", what, units.FormatSize(maxFieldBytes), units.FormatSize(limit))
}

// valueLength returns where the value at the start of data ends, if it is valid
// JSON. It goes only by quotes and brackets.
func valueLength(data []byte) (length int, tooDeep bool) {
	for i, depth := 0, 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i += stringLength(data[i:]) - 1
			if depth == 0 {
				return i + 1, false
			}
		case '{', '[':
			depth++
			if depth > maxDepth {
				return i, true
			}
		case '}', ']':
			if depth <= 1 {
				return i + depth, false
			}
			depth--
		case ',', ' ', '\t', '\r', '\n':
			if depth == 0 {
				return i, false
			}
		}
	}
	return len(data), false
}

// stringLength returns the length of the string at the start of data with its quotes, or all of data if it has no end.
func stringLength(data []byte) int {
	s := scanner[[]byte]{rest: data}
	quoted, closed := s.escaped()
	if !closed {
		return len(data)
	}
	return len(quoted)
}

// entries calls read for each entry of the object or array that comes next, with the number of those before it.
func (d *decoder) entries(closing byte, read func(before int) error) error {
	d.rest = d.rest[1:]
	for before := 0; !d.take(closing); before++ {
		if before > 0 && !d.take(',') {
			return errMalformed
		}
		err := read(before)
		if err != nil {
			return err
		}
	}
	return nil
}

// memberName reads a name and its colon.
func (d *decoder) memberName() (string, error) {
	d.skipSpace()
	if !bytes.HasPrefix(d.rest, []byte(`"`)) {
		return "", errMalformed
	}
	raw, err := d.raw(false)
	switch {
	case errors.Is(err, queue.ErrInvalid):
		return "", d.tooLong("a name in " + d.where())
	case err != nil || !d.take(':'):
		return "", errMalformed
	}
	return unquoteJSON(raw), nil
}

// A field is a member that a struct takes.
type field struct {
	name    string
	index   []int
	payload bool
}

// fieldsByType holds the []field of each struct type that has been read.
var fieldsByType sync.Map

func fieldsOf(t reflect.Type) (fields []field) {
	known, ok := fieldsByType.Load(t)
	if ok {
		return known.([]field)
	}
	for _, f := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if name != "" {
			fields = append(fields, field{name: name, index: f.Index, payload: f.Tag.Get("wire") == "payload"})
		}
	}
	fieldsByType.Store(t, fields)
	return fields
}

func (d *decoder) fields(v reflect.Value) error {
	fields := fieldsOf(v.Type())
	return d.entries('}', func(before int) error {
		if before == maxMembers {
			return queue.ErrInvalid.Withf("%s has more than %d members, which is the limit: give each once", d.where(), maxMembers)
		}
		name, err := d.memberName()
		if err != nil {
			return err
		}
		i := slices.IndexFunc(fields, func(f field) bool { return strings.EqualFold(f.name, name) })
		if i < 0 {
			return queue.ErrInvalid.Withf("unknown field %.40q", name)
		}
		d.path = append(d.path, fields[i].name)
		err = d.value(v.FieldByIndex(fields[i].index), fields[i].payload)
		d.path = d.path[:len(d.path)-1]
		return err
	})
}

func (d *decoder) list(v reflect.Value) error {
	most := MaxBatch
	if v.Type().Elem() == reflect.TypeFor[CheckEntry]() {
		most = algorithms.MaxChecks
	}
	v.Set(reflect.MakeSlice(v.Type(), 0, 0))
	return d.entries(']', func(before int) error {
		if before == most {
			return queue.ErrInvalid.Withf("%s has more than %d entries, which is the limit", d.where(), most)
		}
		v.Grow(1)
		v.SetLen(before + 1)
		return d.value(v.Index(before), false)
	})
}

// meta keeps one entry more than a job may have, so that [Submission.Parse]
// refuses that job alone. A meta as long as a batch refuses the request.
func (d *decoder) meta(v reflect.Value) error {
	if v.IsNil() {
		v.Set(reflect.MakeMap(v.Type()))
	}
	value := reflect.New(v.Type().Elem()).Elem()
	return d.entries('}', func(before int) error {
		if before == MaxBatch {
			return errTooManyMeta
		}
		name, err := d.memberName()
		if err != nil {
			return err
		}
		value.SetZero()
		err = d.value(value, false)
		if v.Len() <= maxMetaEntries {
			v.SetMapIndex(reflect.ValueOf(name), value)
		}
		return err
	})
}
