package express

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// before has the rig's handler follow a step of the test's own.
func (r *rig) before(step func(http.ResponseWriter)) {
	r.usual.Handler = http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		step(w)
		r.ServeHTTP(w, request)
	})
}

func TestAHandlersWriteDeadlineHoldsAsInNetHTTP(t *testing.T) {
	const within = idleTimeout / 4
	for _, path := range []string{"/", "/usual"} {
		for _, wait := range []time.Duration{within - time.Millisecond, within + time.Millisecond} {
			withRig(t, func(t *testing.T, r *rig) {
				r.before(func(w http.ResponseWriter) {
					_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(within))
				})
				near, far := net.Pipe()
				defer near.Close()
				r.door.give(accepted{conn: far})
				_, _ = io.WriteString(near, post(path, "x"))
				time.Sleep(wait)
				synctest.Wait()
				_, err := near.Read(make([]byte, 1))
				if (err == nil) != (wait < within) {
					t.Errorf("%s: a read after %v gives %v", path, wait, err)
				}
			})
		}
	}
}

func TestAHandlerCanCloseTheConnectionAsInNetHTTP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.before(func(w http.ResponseWriter) { w.Header().Set("Connection", "close") })
		ours, theirs := r.dial(), r.dial()
		got, want := ours.send(post("/", "x")), theirs.send(post("/usual", "x"))
		if got != want || strings.Count(got, "Connection: close") != 1 || !ours.isClosed() {
			t.Errorf("the answer is\n%q, and net/http's\n%q", got, want)
		}
	})
}
