package workers

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/queue"
)

// verdictScript answers each check with the next of its results, as Sluice would.
type verdictScript []string

func (s *verdictScript) RoundTrip(*http.Request) (*http.Response, error) {
	result := (*s)[0]
	*s = (*s)[1:]
	response := &http.Response{StatusCode: http.StatusOK, Header: jsonHeader()}
	allowed, _, _ := strings.Cut(result, ",")
	switch allowed {
	case "false":
		response.StatusCode = http.StatusTooManyRequests
		response.Header.Set("X-Ratelimit-Retry-After", "1")
	case "proxy":
		response.StatusCode = http.StatusTooManyRequests
	}
	response.Body = io.NopCloser(strings.NewReader(`{"allowed":` + allowed + `,"results":[{"allowed":` + result + `}]}`))
	return response, nil
}

func TestWaitSleepsAsLongAsTheLimitsSay(t *testing.T) {
	const denied, delayed = `false,"retry_after_ms":4000`, `true,"delay_ms":3000`
	for name, tt := range map[string]struct {
		script      verdictScript
		least, most time.Duration
		err         error
	}{
		"allowed":           {verdictScript{"true"}, 0, 0, nil},
		"denied twice":      {verdictScript{denied, denied, "true"}, 8 * time.Second, 8800 * time.Millisecond, nil},
		"given a turn":      {verdictScript{delayed}, 3 * time.Second, 3 * time.Second, nil},
		"past the deadline": {verdictScript{`false,"retry_after_ms":10000`}, 0, 0, queue.ErrRateLimited},
		"a proxy's 429":     {verdictScript{"proxy"}, 0, 0, queue.ErrUnavailable},
	} {
		synctest.Test(t, func(t *testing.T) {
			client, err := NewHTTP("http://127.0.0.1", &http.Client{Transport: &tt.script})
			if err != nil {
				t.Fatal(err)
			}
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			start := time.Now()
			err = client.Wait(ctx, Check{Limit: "l"})
			if took := time.Since(start); !errors.Is(err, tt.err) || took < tt.least || took > tt.most || len(tt.script) > 0 {
				t.Errorf("%s: %v after %v, with %d answers unused", name, err, took, len(tt.script))
			}
		})
	}
}
