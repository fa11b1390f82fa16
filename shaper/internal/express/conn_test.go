package express

import (
	"strings"
	"testing"
	"time"
)

func TestLineEndsAfterABodyAreSkippedAsInNetHTTP(t *testing.T) {
	for _, next := range []string{post("/", "two"), "GET / HTTP/1.1\r\nHost: h\r\n\r\n"} {
		for _, extra := range []string{"\r\n", "\n", "\r\n\r\n"} {
			withRig(t, func(t *testing.T, r *rig) {
				talk := func(path string) string {
					c := r.dial()
					return c.send(post(path, "one")+extra) + c.send(next)
				}
				if got, want := talk("/"), talk("/usual"); got != want || strings.Count(got, "202 Accepted") != 2 {
					t.Fatalf("with %q the answers are\n%q, and net/http's\n%q", extra, got, want)
				}
			})
		}
	}
}

func TestAHangUpIsHeardAfterTheTimeForTheRequestHasPassed(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		c, text := r.dial(), post("/", "1m")
		c.send(text[:len(text)-2])
		c.send(text[len(text)-2:])
		time.Sleep(2 * restWithin)
		c.Close()
		r.wantHandled("hung up")
	})
}

func TestShutdownWaitsForABodyThatIsOnItsWay(t *testing.T) {
	for _, path := range []string{"/", "/usual"} {
		withRig(t, func(t *testing.T, r *rig) {
			c := r.dial()
			c.send(strings.TrimSuffix(post(path, "late"), "late"))
			ended := make(chan error, 1)
			go func() { ended <- r.Shutdown(t.Context()) }()
			time.Sleep(2 * restWithin)
			if answer := c.send("la") + c.send("te"); !strings.HasSuffix(answer, "Connection: close\r\n\r\nlate") {
				t.Fatalf("to %s the answer is %q", path, answer)
			}
			if err := <-ended; err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestShutdownDoesNotWaitForHeaders(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c, began := r.dial(), time.Now()
		c.send(post("/", "x") + "POST / HT")
		if err := r.Shutdown(t.Context()); err != nil || time.Since(began) > 0 || !c.isClosed() {
			t.Fatalf("it took %v: %v", time.Since(began), err)
		}
	})
}

func TestASlowAnswerDoesNotKeepOtherConnectionsAliveInAShutdown(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		slow, idle, busy := r.dial(), r.dial(), r.dial()
		slow.send(post("/", "5s"))
		idle.send(post("/usual", "x"))
		busy.send(post("/usual", "1s"))
		ended := make(chan error, 1)
		go func() { ended <- r.Shutdown(t.Context()) }()
		if !idle.isClosed() {
			t.Error("the idle connection stays open")
		}
		time.Sleep(time.Second)
		if answer := busy.send(""); !strings.Contains(answer, "Connection: close\r\n") {
			t.Errorf("the answer is %q", answer)
		}
		if err := <-ended; err != nil {
			t.Fatal(err)
		}
	})
}

func TestAHandOffChangesNoTimeout(t *testing.T) {
	const pause = headerTimeout / 2
	for _, test := range []struct {
		first, second string
		closedAfter   time.Duration // the second
	}{
		{"", "POST / HT", headerTimeout - pause},
		{"", "GET / HT", headerTimeout - pause},
		{post("/", "x"), "POST / HT", headerTimeout},
		{post("/", "x"), "GET / HT", headerTimeout},
		{"", post("/usual", "x"), idleTimeout},
	} {
		withRig(t, func(t *testing.T, r *rig) {
			c := r.dial()
			c.send(test.first)
			time.Sleep(pause)
			c.send(test.second)
			time.Sleep(test.closedAfter - time.Millisecond)
			early := c.isClosed()
			if time.Sleep(time.Millisecond); early || !c.isClosed() {
				t.Errorf("after %q and %q the connection is not closed in just %v", test.first, test.second, test.closedAfter)
			}
		})
	}
}
