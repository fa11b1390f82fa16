package wire

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/sluice/sluice/queue"
)

var awkwardTexts = []string{"", "a", "plain and longer than a word", `{"a": "<b>\\"}`, "é\u2028😀", "12345678\n", "\x00\x7f", "1234567\xff"}

// randomise sets most of what v holds. It goes by reflection, so a field that is added to a type is tested too.
func randomise(r *rand.Rand, v reflect.Value) {
	text := awkwardTexts[r.IntN(len(awkwardTexts))]
	set := func(to any) { v.Set(reflect.ValueOf(to)) }
	switch v.Interface().(type) {
	case time.Time:
		set(time.Unix(r.Int64N(1<<32), r.Int64N(1e9)).UTC())
	case queue.State:
		set(queue.Queued + queue.State(r.IntN(8)))
	case queue.Priority:
		set(queue.Priority(r.IntN(3) - 1))
	case json.RawMessage:
		set(json.RawMessage([]string{`"text"`, `"a\"b"`, `17`, `-1.5`, ` 1`, `{"a": [1]}`, `null`}[r.IntN(7)]))
	case []byte:
		set([]byte(text))
	case map[string]string:
		set(map[string]string{"b": text, "a": "1"})
	case string:
		set(text)
	case bool:
		set(true)
	case int, int64:
		v.SetInt(r.Int64N(1000))
	case uint64:
		set(r.Uint64N(1000))
	default:
		switch v.Kind() {
		case reflect.Pointer:
			v.Set(reflect.New(v.Type().Elem()))
			randomise(r, v.Elem())
		case reflect.Slice:
			n := r.IntN(3)
			v.Set(reflect.MakeSlice(v.Type(), n, n))
			for i := range n {
				randomise(r, v.Index(i))
			}
		default:
			for _, field := range v.Fields() {
				if r.IntN(3) > 0 {
					randomise(r, field)
				}
			}
		}
	}
}

// readsAlike reports whether data was read by hand.
func readsAlike[T any](t *testing.T, data []byte) bool {
	t.Helper()
	var got, want T
	if !utf8.Valid(data) || !readUsual(data, &got) {
		return false
	}
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	if err := strict.Decode(&want); err != nil || !json.Valid(data) || !reflect.DeepEqual(got, want) {
		t.Fatalf("%s\nread %+v\nwant %+v, %v", data, got, want, err)
	}
	return true
}

// agrees writes random values, and reads them back whole and with one byte changed or missing.
func agrees[Written, Read any](t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var written, read int
	for range 2000 {
		var v Written
		randomise(r, reflect.ValueOf(&v).Elem())
		want, err := encode(nil, v)
		if got, ok := writeUsual(&v); ok {
			if written++; err != nil || !bytes.Equal(got, want) {
				t.Fatalf("wrote %s want %s, %v", got, want, err)
			}
		}
		if readsAlike[Read](t, want) {
			read++
		}
		const syntax = `{}[]",:\ 0e-`
		at := r.IntN(len(want))
		readsAlike[Read](t, append(bytes.Clone(want[:at]), want[at+1:]...))
		want[at] = syntax[r.IntN(len(syntax))]
		readsAlike[Read](t, want)
	}
	if written < 200 || read < 10 {
		t.Errorf("only %d were written and %d read without encoding/json", written, read)
	}
}

func TestTheUsualMessagesAreWrittenAndReadAsEncodingJSONWould(t *testing.T) {
	t.Run("job", agrees[*Job, Job])
	t.Run("ack", agrees[PublishAck, PublishAck])
	t.Run("pulled", agrees[PullResponse, PullResponse])
	t.Run("batch", agrees[BatchRequest, BatchRequest])
	t.Run("admissions", agrees[BatchResponse, BatchResponse])
	t.Run("settle", agrees[SettleRequest, SettleRequest])
	t.Run("settled", agrees[SettleResponse, SettleResponse])
}

func FuzzTheReaderAgreesWithTheDecoder(f *testing.F) {
	for _, list := range []string{
		``, `{}`, `{"body":"a"},`, `,{"body":"a"}`, `{"body":"a"}{"body":"b"}`, `{"key":"a","key":"b"}`, `{"Key":"a"}`, `{"key":"\ud800"}`,
		`{"body":"\q"}`, `{"cost":01}`, `{"cost":1e3}`, `{"meta":{"a":"1"},"meta":{"b":"2"}}`, `{"meta":{"a" "1"}}`, `{"meta":{"\n":"1"}}`,
		`{"deferrable":truer}`, `{"eta":"2026-01-01T00:00:00+01:00"}`, `{"state":"DONE"}`, `{"body_base64":""}`, `{"key":"a"}],"jobs":[`,
	} {
		f.Add([]byte(`{"jobs":[` + list + `]}`))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		readsAlike[BatchRequest](t, data)
		readsAlike[PullResponse](t, data)
	})
}

func TestPlainPrefixStopsAtEveryByteThatIsNotPlain(t *testing.T) {
	for b := range 256 {
		for at := range 17 {
			text := []byte(strings.Repeat("x", 17))
			text[at] = byte(b)
			want := len(text)
			if b < ' ' || b == '"' || b == '\\' || b >= utf8.RuneSelf {
				want = at
			}
			if got := plainPrefix(text); got != want {
				t.Fatalf("%q: got %d, want %d", text, got, want)
			}
		}
	}
}
