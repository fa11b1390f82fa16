package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

// through sends v as JSON, and reads it as strictly as a request is read.
func through[T Submission | Settlement | Job](t *testing.T, v T) (out *T) {
	t.Helper()
	out = new(T)
	data, err := Marshal(v)
	if err == nil {
		err = ParseRequest(data, out)
	}
	if err != nil {
		t.Fatalf("%s: %v", data, err)
	}
	return out
}

func FuzzBytesComeBackExactly(f *testing.F) {
	for _, seed := range []string{
		"", "plain", "null", `{"a": 1}`, `"quoted"`, `\ud800`, "<&>", "\x00\x1f\x7f", "é\u2028😀", "\uFEFF\uFFFD", "\xff\xfe", "\xed\xa0\x80", " \n",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		submission, err1 := through(t, SubmissionOf(&queue.Submission{Payload: queue.Payload{Body: data}})).Parse()
		settlement, err2 := through(t, SettlementOf(&queue.Settlement{Outcome: queue.OutcomeDone, Result: data})).Parse()
		job := through(t, *JobOf(&queue.Job{State: queue.Dead, Payload: queue.Payload{Body: data}, Result: data})).Job()
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		for i, got := range [][]byte{submission.Body, settlement.Result, job.Body, job.Result} {
			if !bytes.Equal(got, data) {
				t.Errorf("path %d: %q came back as %q", i, data, got)
			}
		}
	})
}

// wantFull fails for a field that is left at zero, which a round trip could drop unnoticed.
func wantFull(t *testing.T, v reflect.Value) {
	t.Helper()
	for field, value := range v.Fields() {
		if field.Anonymous {
			wantFull(t, value)
		} else if value.IsZero() {
			t.Errorf("the test gives %s.%s no value", v.Type(), field.Name)
		}
	}
}

func fullSubmission() queue.Submission {
	return queue.Submission{
		Payload: queue.Payload{Body: []byte("b"), ContentType: "text/plain", Traceparent: "00-1", Meta: map[string]string{"a.b": "é"}},
		Key:     " 100%/é+\n", Cost: 1<<53 - 1, Priority: queue.Low, Deferrable: new(false),
		Delay: 25*time.Hour + time.Nanosecond, TTL: 1500 * time.Microsecond, IdempotencyKey: ` "a\" `,
	}
}

func TestSubmissionRoundTrip(t *testing.T) {
	wantFull(t, reflect.ValueOf(fullSubmission()))
	for _, want := range []queue.Submission{{}, fullSubmission()} {
		if got, err := through(t, SubmissionOf(&want)).Parse(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("in JSON: got %+v, %v, want %+v", got, err, want)
		}
		if got, err := ParseHeaders(Headers(&want), want.Body); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("in headers: got %+v, %v, want %+v", got, err, want)
		}
	}
}

func TestDurationRoundTrip(t *testing.T) {
	for _, d := range []time.Duration{
		1, time.Microsecond, time.Minute, 10 * time.Minute, time.Minute + 500*time.Millisecond, time.Hour, 10 * time.Hour,
		time.Hour + time.Second, time.Hour + 5*time.Millisecond, 48 * time.Hour, 3660*24*time.Hour - 1,
	} {
		want := queue.Settlement{Lease: "l", Outcome: queue.OutcomeThrottled, After: d, Error: "slow down"}
		if got, err := through(t, SettlementOf(&want)).Parse(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", d, got, err)
		}
	}
}

func TestJobRoundTrip(t *testing.T) {
	at := time.Date(2030, 1, 2, 3, 4, 5, 6, time.UTC)
	want := queue.Job{
		ID: "j", Seq: 1 << 60, Queue: "q", Key: "k", State: queue.Parked, Cost: 2, Priority: queue.High, Deferrable: true,
		Attempt: 3, Duplicate: true, Position: 4, ETA: at, CreatedAt: at.Add(1), EndedAt: at.Add(2),
		Lease: "l", LeaseFor: time.Second, Payload: fullSubmission().Payload, Result: []byte{}, LastError: "e",
	}
	wantFull(t, reflect.ValueOf(want))
	if got := through(t, *JobOf(&want)).Job(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestRefusals(t *testing.T) {
	for _, test := range []struct {
		err             error
		code            string
		status, errCode int
		retryAfter      time.Duration
	}{
		{queue.ErrInvalid, "invalid_request", 400, 10003, 0},
		{queue.ErrUnknownQueue, "unknown_queue", 404, 10059, 0},
		{queue.ErrLeaseLost, "lease_lost", 409, 10003, 0},
		{queue.ErrBodyTooLarge, "body_too_large", 413, 10054, 0},
		{queue.ErrIdempotencyConflict, "idempotency_conflict", 422, 10003, 0},
		{queue.ErrKeyFull, "key_full", 429, 10077, time.Second},
		{&queue.Error{Code: "queue_full", RetryAfter: 2001 * time.Millisecond}, "queue_full", 429, 10077, 3 * time.Second},
		{errors.New("disk"), "unavailable", 503, 10008, time.Second},
	} {
		data, err := Marshal(Refuse(test.err))
		var refused Refused
		if err = errors.Join(err, json.Unmarshal(data, &refused)); err != nil {
			t.Fatal(err)
		}
		got, ack := refused.Error.Err(), PublishErrorOf(test.err)
		if got.Code != test.code || got.RetryAfter != test.retryAfter || refused.Error.Status != test.status || ack.ErrCode != test.errCode {
			t.Errorf("%v: got %s and %+v", test.err, data, ack)
		}
	}
	if err := Refuse(nil).Err(); err != nil {
		t.Errorf("no refusal reads as %v", err)
	}
}
