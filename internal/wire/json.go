// Package wire is the JSON, the headers and the subjects that Sluice's HTTP and
// NATS interfaces share with the Go client.
//
// The struct tags define the JSON. For speed, the messages that carry jobs or
// checks are also written and read by hand, in write.go, read.go, scan.go and
// [CheckResponse.Append]. The tests fail for a field that those leave out. Any
// request that they do not take is read by decode.go, which follows the tags.
package wire

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/sluice/sluice/queue"
)

// Limits of one request.
const (
	MaxBatch        = 1000     // jobs submitted or pulled, settlements, ids
	MaxRequestBytes = 64 << 20 // JSON over HTTP
)

// Marshal writes v as one line of JSON, leaving <, > and & as they are.
func Marshal[T any](v T) ([]byte, error) {
	if data, ok := writeUsual(&v); ok {
		return data, nil
	}
	return encode(nil, v)
}

func encode[T any](out []byte, v T) ([]byte, error) {
	buf := bytes.NewBuffer(out)
	enc := json.NewEncoder(buf)
	enc.SetEscapeHTML(false)
	err := enc.Encode(v)
	return buf.Bytes(), err
}

// ParseAnswer reads an answer's JSON into the zero value at v. Members that it does not know are skipped.
func ParseAnswer[T any](data []byte, v *T) error {
	if utf8.Valid(data) && readUsual(data, v) {
		return nil
	}
	return json.Unmarshal(data, v)
}

// ParseRequest reads a request's JSON into v, strictly, and answers with a
// [queue.ErrInvalid] that names the fault. Empty input leaves v as it is.
// v may share memory with data. It stops at the first entry or byte past a
// bound, and [DecodedSize] tells how much memory it may take.
func ParseRequest[T any](data []byte, v *T) error {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	if len(data) == 0 {
		return nil
	}
	// encoding/json would put U+FFFD in place of either of these, and so change a key or a body.
	if !utf8.Valid(data) {
		return queue.ErrInvalid.Withf("the JSON is not UTF-8; send other bytes as body_base64")
	}
	if hasLoneSurrogate(data) {
		return queue.ErrInvalid.Withf(`the JSON has a \u escape that is half of a surrogate pair; send such bytes as body_base64`)
	}
	if readUsual(data, v) {
		return nil
	}
	return decode(data, reflect.ValueOf(v).Elem())
}

func hasLoneSurrogate(data []byte) bool {
	for {
		i := bytes.IndexByte(data, '\\')
		if i < 0 || i+2 > len(data) {
			return false
		}
		data = data[i:]
		first := escapedRune(data)
		switch {
		case !utf16.IsSurrogate(first):
			data = data[2:]
		case utf16.DecodeRune(first, escapedRune(data[6:])) == utf8.RuneError:
			return true
		default:
			data = data[12:]
		}
	}
}

// escapedRune returns the value of the \uXXXX that data begins with, or 0.
func escapedRune(data []byte) rune {
	if len(data) < 6 || data[0] != '\\' || data[1] != 'u' {
		return 0
	}
	n, _ := strconv.ParseUint(string(data[2:6]), 16, 16) // 0 if malformed, which the decoder reports
	return rune(n)
}
