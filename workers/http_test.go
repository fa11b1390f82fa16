package workers

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func serveHTTP(t *testing.T, prefix string, handler http.HandlerFunc) *Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	c, err := NewHTTP(server.URL+prefix, nil)
	must(t, err)
	return c
}

// fullSubmission returns one with every field set, as given and as it should arrive.
func fullSubmission() (given, want queue.Submission) {
	given = queue.Submission{
		Payload: queue.Payload{Body: []byte{0, 0xff}, ContentType: "image/png", Traceparent: "00-1", Meta: map[string]string{"Trace.ID_x": "é"}},
		Key:     " 100% é\n", Cost: 3, Priority: queue.High, Deferrable: new(false),
		Delay: time.Second, TTL: time.Hour, IdempotencyKey: `"a\`,
	}
	want = given
	want.Meta = map[string]string{"trace.id_x": "é"}
	return given, want
}

func TestNewHTTPRefusesBadURLs(t *testing.T) {
	for _, bad := range []string{"", "localhost:8080", "127.0.0.1:8080", "nats://u:secret@h", "http://", "http://h?a=1", "http://u:secret@h:x"} {
		if _, err := NewHTTP(bad, nil); err == nil || !strings.Contains(err.Error(), "base URL") || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func TestHTTPSubmit(t *testing.T) {
	given, want := fullSubmission()
	for _, status := range []int{http.StatusAccepted, http.StatusOK} {
		c := serveHTTP(t, "/edge/", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			got, err := wire.ParseHeaders(r.Header, body)
			if err != nil || !reflect.DeepEqual(got, want) || r.URL.Path != "/edge/v1/queues/q/jobs" {
				t.Errorf("%s got %+v, %v", r.URL, got, err)
			}
			w.WriteHeader(status)
			_, _ = io.WriteString(w, `{"id":"j","state":"parked","position":4,"added_later":true}`)
		})
		job, err := c.Submit(t.Context(), "q", given)
		if err != nil || job.ID != "j" || job.State != queue.Parked || job.Position != 4 {
			t.Errorf("got %+v, %v", job, err)
		}
	}
}

func TestHTTPErrors(t *testing.T) {
	for _, test := range []struct {
		status     int
		body, text string
		code       string // empty: not a refusal
		retryAfter time.Duration
	}{
		{429, `{"status":429,"code":"queue_full","detail":"10 wait","retry_after":7}`, "queue_full: 10 wait", "queue_full", 7 * time.Second},
		{404, `{"status":404,"code":"unknown_queue"}`, "unknown_queue", "unknown_queue", 0},
		{502, `<h1>nginx</h1>`, "/v1/queues/q/jobs answered 502", "unavailable", time.Second},
		{500, `{"code":"InternalError"}`, "InternalError", "unavailable", time.Second},
		{413, ``, "413", "body_too_large", 0},
		{404, `no such page`, "no such page", "", 0},
		{302, ``, "302 Found", "", 0},
		{200, `<html>`, "not Sluice's", "", 0},
		{200, `{}`, "not Sluice's", "", 0},
	} {
		c := serveHTTP(t, "", func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodPost {
				t.Errorf("followed a redirect with %s", r.Method)
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(test.status)
			_, _ = io.WriteString(w, test.body)
		})
		_, err := c.Submit(t.Context(), "q", queue.Submission{})
		var got queue.Error
		if refusal, ok := errors.AsType[*queue.Error](err); ok {
			got = *refusal
		}
		if err == nil || !strings.Contains(err.Error(), test.text) || got.Code != test.code || got.RetryAfter != test.retryAfter {
			t.Errorf("%d %s: got %v, to retry after %s", test.status, test.body, err, got.RetryAfter)
		}
	}
}

func TestHTTPServerIsGone(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	server.Close()
	address := server.Listener.Addr().String()
	c, err := NewHTTP("http://u:secret@"+address, nil)
	must(t, err)
	_, err = c.Submit(t.Context(), "q", queue.Submission{})
	if !errors.Is(err, queue.ErrUnavailable) || !strings.Contains(err.Error(), address) || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
}

type silence struct{}

func (silence) RoundTrip(r *http.Request) (*http.Response, error) {
	<-r.Context().Done()
	return nil, context.Cause(r.Context())
}

func TestHTTPServerIsSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, err := NewHTTP("http://sluice.test", &http.Client{Transport: silence{}})
		must(t, err)
		began := time.Now()
		if _, err = c.Submit(t.Context(), "q", queue.Submission{}); !errors.Is(err, queue.ErrUnavailable) || time.Since(began) != answerWithin {
			t.Errorf("got %v after %s", err, time.Since(began))
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err = c.Submit(ctx, "q", queue.Submission{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want the context's error", err)
		}
	})
}

func TestHTTPPullsFitTheClientsTimeout(t *testing.T) {
	c, err := NewHTTP("http://sluice.test", &http.Client{Timeout: 10 * time.Second})
	must(t, err)
	if wait := c.transport.newPuller("q").wait(); wait != 5*time.Second {
		t.Errorf("the wait is %s", wait)
	}
}

func TestHTTPBatchAndConsume(t *testing.T) {
	f := newFake(t)
	f.add(1)
	c := serveHTTP(t, "", func(w http.ResponseWriter, r *http.Request) {
		data, _ := io.ReadAll(r.Body)
		if verb := strings.TrimPrefix(r.URL.Path, "/v1/queues/q/"); verb == wire.VerbPull {
			data, _ = f.pull(r.Context(), data)
		} else {
			data, _ = f.call(r.Context(), verb, "q", data)
		}
		_, _ = w.Write(data)
	})
	submitAndConsume(t, c, f)
}

// submitAndConsume drives a client whose requests reach f, which has one job due.
func submitAndConsume(t *testing.T, c *Client, f *fake) {
	got, err := c.SubmitBatch(t.Context(), "q", numbered(30, 1000))
	must(t, err)
	expectAdmissions(t, got, 30, func(int) error { return nil })

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	must(t, c.Consume(ctx, "q", func(context.Context, *queue.Job) ([]byte, error) {
		cancel()
		return []byte("ok"), nil
	}, ConsumeOptions{}))
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.stored) != 1 || string(f.stored[0].Result) != "ok" {
		t.Errorf("stored %+v", f.stored)
	}
}
