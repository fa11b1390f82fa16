package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// allocated returns the bytes that f allocates, garbage included.
func allocated(f func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func parseAs[T any](data []byte) error { return ParseRequest(data, new(T)) }

func parseAsChecks(data []byte) error {
	_, err := ParseChecks(data, nil)
	return err
}

func metaOf(entries int) string {
	var members []string
	for i := range entries {
		members = append(members, fmt.Sprintf(`"%x":""`, i))
	}
	return "{" + strings.Join(members, ",") + "}"
}

func TestReadingStopsAtTheFirstEntryOrByteTooMany(t *testing.T) {
	const size = 4 * units.MiB
	batch, settle := parseAs[BatchRequest], parseAs[SettleRequest]
	for _, c := range []struct {
		parse                   func([]byte) error
		before, repeated, after string
		words                   string
	}{
		{batch, `{"jobs":[`, `{},`, `{}]}`, "more than 1000 entries"},
		{batch, `{"jobs":[`, `{"key":"a"},`, `{}]}`, "more than 1000 entries"},
		{batch, `{"JOBS":[`, `null,`, `{}]}`, "more than 1000 entries"},
		{settle, `{"settlements":[`, `{},`, `{}]}`, "more than 1000 entries"},
		{parseAs[ScopeRequest], `{"ids":[`, `"",`, `""]}`, "more than 1000 entries"},
		{parseAsChecks, `{"checks":[`, `{"limit":"a"},`, `{}]}`, "more than 64 entries"},
		{batch, `{"jobs":[{"meta":{`, `"":"",`, `"":""}}]}`, "more than 32 meta entries"},
		{batch, `{"jobs":[{"meta":{`, `"a":"",`, `"a":""}}]}`, "more than 32 meta entries"},
		{batch, `{"jobs":[{"meta":` + metaOf(200_000), ` `, `}]}`, "more than 32 meta entries"},
		{batch, `{"jobs":[{"meta":{"a":"`, `x`, `"}}]}`, "the limit is 8KiB"},
		{batch, `{"jobs":[{"meta":{"`, `x`, `":""}}]}`, "the limit is 8KiB"},
		{batch, `{"jobs":[{"delay":"`, `0s`, `"}]}`, "jobs.delay is more than 1MiB long, and the limit is 256B"},
		{batch, `{"jobs":[{"key":"`, `\n`, `"}]}`, "the limit is 256B"},
		{batch, `{"jobs":[{"cost":`, `1`, `}]}`, "the limit is 256B"},
		{batch, `{"jobs":[{"cost":"`, `1`, `"}]}`, "the limit is 256B"},
		{batch, `{"jobs":[{"`, `x`, `":1}]}`, "a name in jobs"},
		{batch, `{"jobs":[{"unknown":[`, `0,`, `0]}]}`, `unknown field "unknown"`},
		{settle, `{"settlements":[{"lease":"`, `x`, `"}]}`, "the limit is 256B"},
		{settle, `{"settlements":[{"after":"`, `1s`, `"}]}`, "the limit is 256B"},
		{batch, `{"jobs":[{"body":`, `[`, ``, "more than 10000 deep"},
		{batch, `{"jobs":`, `[`, ``, "jobs must be an object, not array"},
		{batch, `{"jobs":[{`, `"key":"a",`, `"key":"a"}]}`, "more than 64 members"},
		{batch, `{`, `"jobs":[],`, `"jobs":[]}`, "more than 64 members"},
		{parseAsChecks, `{"checks":[{`, `"key":"a",`, `"limit":"a"}]}`, "more than 64 members"},
	} {
		data := []byte(c.before + strings.Repeat(c.repeated, size/len(c.repeated)) + c.after)
		name := fmt.Sprintf("%.30s%s...", c.before, c.repeated)
		var err error
		took := allocated(func() { err = c.parse(data) })
		if took > size/4 || len(fmt.Sprint(err)) > 200 {
			t.Errorf("%s: took %d bytes, and %d for the error", name, took, len(fmt.Sprint(err)))
		}
		expectInvalid(t, name, err, c.words)
	}
}

func TestAJobThatIsALittlePastABoundIsRefusedAlone(t *testing.T) {
	for members, words := range map[string]string{
		`"meta":` + metaOf(maxMetaEntries):                             "",
		`"meta":` + metaOf(maxMetaEntries+1):                           "more than 32 meta entries",
		`"meta":` + metaOf(MaxBatch):                                   "more than 32 meta entries",
		`"meta":{"a":"` + strings.Repeat(`\t`, maxMetaBytes-1) + `"}`:  "",
		`"meta":{"a":"` + strings.Repeat("x", maxMetaBytes) + `"}`:     "8KiB",
		`"key":"` + strings.Repeat(`\u0001`, maxTextBytes) + `"`:       "",
		`"key":"` + strings.Repeat("k", maxTextBytes+1) + `"`:          "the limit is 256",
		`"key":"` + strings.Repeat("k", maxFieldBytes-len(`""`)) + `"`: "the limit is 256",
		`"ttl":"` + strings.Repeat("1s", units.MaxText) + `"`:          "the limit for a duration is 256",
	} {
		var batch BatchRequest
		err := ParseRequest([]byte(`{"jobs":[{`+members+`}]}`), &batch)
		if err != nil {
			t.Fatalf("%.40s: %v", members, err)
		}
		job, err := batch.Jobs[0].Parse()
		if err == nil {
			err = job.Validate()
		}
		if words != "" {
			expectInvalid(t, members[:20], err, words)
		} else if err != nil {
			t.Errorf("%.40s: %v", members, err)
		}
	}
}

func TestDecodedSizeCoversWhatDecodingTakes(t *testing.T) {
	long := strings.Repeat("x", 2*units.MiB)
	for _, c := range []struct {
		job   string
		count int
	}{
		{`{}`, MaxBatch},
		{`{"meta":` + metaOf(maxMetaEntries) + `}`, MaxBatch},
		{`{"body":"\n` + long + `"}`, 2},
		{`{"body":["` + long + `"]}`, 2},
		{`{"body_base64":"` + long + `"}`, 2},
		{`{"body_base64":"\/xxx` + long + `"}`, 2},
	} {
		data := []byte(`{"jobs":[` + strings.Repeat(c.job+",", c.count-1) + c.job + `]}`)
		var before, after runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&before)
		var batch BatchRequest
		err := ParseRequest(data, &batch)
		jobs := make([]queue.Submission, len(batch.Jobs))
		for i := 0; err == nil && i < len(jobs); i++ {
			jobs[i], err = batch.Jobs[i].Parse()
		}
		runtime.GC()
		runtime.ReadMemStats(&after)
		took := int(after.HeapAlloc) - int(before.HeapAlloc)
		if err != nil || took > DecodedSize(data) {
			t.Errorf("%.30s: took %d bytes of the %d foreseen: %v", c.job, took, DecodedSize(data), err)
		}
		runtime.KeepAlive(batch)
		runtime.KeepAlive(jobs)
	}
}

func TestAnswerSizeCoversWhatWritingTakes(t *testing.T) {
	for _, unit := range []string{"x", `"`, "\x01", "\xff", "é", "\u2028"} {
		payload := bytes.Repeat([]byte(unit), 256*units.KiB)
		jobs := []queue.Job{{Payload: queue.Payload{Body: payload}}, {Result: payload}}
		took := 2*len(payload) + allocated(func() { _, _ = Marshal(PullResponse{Jobs: JobsOf(jobs)}) })
		foreseen := AnswerSize(&jobs[0]) + AnswerSize(&jobs[1])
		if took > foreseen+16*units.KiB { // the allocator rounds up to whole pages
			t.Errorf("%q: took %d bytes of the %d foreseen", unit, took, foreseen)
		}
	}
}

// decodesAlike fails unless the decoder and a strict encoding/json agree on data.
func decodesAlike[T any](t *testing.T, data []byte) {
	var got, want T
	err := decode(data, reflect.ValueOf(&got).Elem())
	if err != nil && strings.Contains(err.Error(), "limit") {
		return
	}
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	valid := strict.Decode(&want) == nil && json.Valid(data)
	if valid != (err == nil) {
		t.Fatalf("%s as %T: got %v, and encoding/json takes it: %v", data, got, err, valid)
	}
	// Of a list that is given twice the decoder keeps the last, where encoding/json merges their entries.
	if valid && bytes.Count(data, []byte("[")) <= 1 && bytes.Count(data, []byte(":")) <= maxMetaEntries && !reflect.DeepEqual(got, want) {
		t.Fatalf("%s\nread %+v\nwant %+v", data, got, want)
	}
}

func FuzzTheDecoderAgreesWithEncodingJSON(f *testing.F) {
	for _, job := range []string{
		``, `{}`, `null`, `{},`, `,{}`, `{"body":{"a":"}\""} }`, `{"body":null,"key":null,"meta":null,"deferrable":null}`, `{"KEY":"\u00e9\ud83d\ude00\/"}`,
		`{"k\u0065y":"a","key":"b"}`, `{"cost":-1.5e3}`, `{"cost":01}`, `{"body":tru}`, `{"body":{]}`, `{"meta":{"a":null,"\n":"\b\f\r\t"},"meta":{"b":""}}`,
		`{"meta":{"a":1}}`, `{"deferrable":true,}`, `{"body_base64":1}`, `{"key" "a"}`, `{"key":"a""ttl":""}`, `1`, `"a"`, `[]`,
	} {
		f.Add([]byte(`{"jobs":[` + job + `]}`))
	}
	for _, request := range []string{
		`null`, `{"jobs":null}`, `{"ids":["a",null],"state":"DEAD","all":false}`, `{"state":"x"}`, `{"state":1}`, `{"key":"","burst":1.5}`,
		`{"weight":2,"rate":"1/s","clear":true}`, `{"settlements":[{"result":{},"error":"\\"}]}`, `{"checks":[{"cost":0}]}`, `{} 1`,
	} {
		f.Add([]byte(request))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		data = bytes.TrimSpace(data)
		if len(data) == 0 || !utf8.Valid(data) || hasLoneSurrogate(data) {
			return
		}
		decodesAlike[BatchRequest](t, data)
		decodesAlike[SettleRequest](t, data)
		decodesAlike[CheckRequest](t, data)
		decodesAlike[ScopeRequest](t, data)
		decodesAlike[OverrideRequest](t, data)
	})
}

func FuzzTextIsEscapedAsByEncodingJSON(f *testing.F) {
	for _, text := range append(awkwardTexts, "\b\f\n\r\t\x1f\u2029\ufffd<>&") {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := encode(nil, text)
		got := new(writer).text(text).raw("\n").out
		if err != nil || !bytes.Equal(got, want) || escapedLength(text) != len(want)-len(`""`+"\n") {
			t.Errorf("wrote %s want %s, %v", got, want, err)
		}
	})
}

func TestAPageIsWrittenAsEncodingJSONWould(t *testing.T) { agrees[JobPage, PullResponse](t) }
