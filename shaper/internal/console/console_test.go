package console

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"
)

// A stalled writer is a client that reads nothing: a write lasts until the deadline, or an hour.
type stalled struct {
	*httptest.ResponseRecorder
	deadline time.Time
}

func (w *stalled) SetWriteDeadline(deadline time.Time) error {
	w.deadline = deadline
	return nil
}

func (w *stalled) Write(p []byte) (int, error) {
	time.Sleep(time.Until(w.deadline))
	return len(p), nil
}

func TestAClientThatDoesNotReadIsGivenAMinute(t *testing.T) {
	mux := http.NewServeMux()
	Register(mux)
	synctest.Test(t, func(t *testing.T) {
		for _, path := range []string{"/", "/console/app.js", "/console/missing.js"} {
			began := time.Now()
			mux.ServeHTTP(&stalled{httptest.NewRecorder(), began.Add(time.Hour)}, httptest.NewRequest(http.MethodGet, path, nil))
			if took := time.Since(began); took != time.Minute {
				t.Errorf("%s was written for %v", path, took)
			}
		}
	})
}
