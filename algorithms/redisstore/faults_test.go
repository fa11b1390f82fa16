package redisstore_test

import (
	"context"
	"errors"
	"io"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

const timeout = 400 * time.Millisecond

// failing returns options for a test of outages, and what the breaker reports.
func failing() (redisstore.Options, chan error) {
	changes := make(chan error, 100)
	return redisstore.Options{Timeout: timeout, Cooldown: 10 * time.Millisecond, OnChange: func(err error) { changes <- err }}, changes
}

func refused(t *testing.T, s *redisstore.Store, c algorithms.Check) {
	t.Helper()
	if result, err := ask(t, s, c); !errors.Is(err, algorithms.ErrUnavailable) || result != (algorithms.Result{}) {
		t.Fatalf("got %+v, %v; want no verdict", result, err)
	}
}

func TestRedisDownAtFirstThenRestartedEmpty(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t), bucket(t, "k")
	server.Stop()
	opts, changes := failing()
	s := open(t, server.URL(), opts)
	for range 2 {
		for range 5 {
			refused(t, s, c)
		}
		if err := <-changes; !errors.Is(err, algorithms.ErrUnavailable) || s.Ping(t.Context()) == nil {
			t.Fatalf("the breaker reported %v, or the ping passed", err)
		}
		server.Restart()
		if err := <-changes; err != nil {
			t.Fatal(err)
		}
		spend(t, s, c, 39)
		server.Stop()
	}
}

func TestAFrozenRedisSlowsOnlyTheFirstCalls(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t), bucket(t, "k")
	opts, _ := failing()
	s := open(t, server.URL(), opts)
	recovered(t, s, c)
	server.Freeze()
	began := time.Now()
	for range 1000 {
		refused(t, s, c)
	}
	if took := time.Since(began); took < 3*timeout || took > 20*timeout {
		t.Errorf("1,000 calls took %v, want about three timeouts of %v", took, timeout)
	}
	server.Thaw()
	// Only the first had a connection to be sent on, and it may run on the thaw.
	if left := recovered(t, s, c); left < 39 {
		t.Errorf("%d remain", left)
	}
}

func TestACallerLeavesByItsOwnDeadline(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t), bucket(t, "k")
	s := open(t, server.URL(), redisstore.Options{})
	server.Freeze()
	for range 5 {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		_, err := s.Check(ctx, []algorithms.Check{bucket(t, "hurried")})
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, algorithms.ErrUnavailable) {
			t.Fatal(err)
		}
	}
	server.Thaw()
	spend(t, s, c, 39) // and the breaker stayed closed
}

func TestFlushedScriptsCostNoCall(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t), bucket(t, "k")
	s := open(t, server.URL(), redisstore.Options{})
	for i := range int64(3) {
		spend(t, s, c, 39-i)
		if err := server.Client().ScriptFlush(t.Context()).Err(); err != nil {
			t.Fatal(err)
		}
	}
}

// cutter relays to a server. Once cut is set, it hangs up in place of the next answer.
type cutter struct {
	net.Conn
	cut *atomic.Bool
}

func (c cutter) Write(answer []byte) (int, error) {
	if c.cut.Swap(false) {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(answer)
}

func TestALostAnswerIsNotAskedForAgain(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t), bucket(t, "k")
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer relay.Close()
	var cut atomic.Bool
	go func() {
		for client, err := relay.Accept(); err == nil; client, err = relay.Accept() {
			upstream, err := net.Dial("tcp", server.Addr())
			if err != nil {
				return
			}
			go func() { _, _ = io.Copy(upstream, client); upstream.Close() }()
			go func() { _, _ = io.Copy(cutter{client, &cut}, upstream); client.Close() }()
		}
	}()
	s := open(t, "redis://"+relay.Addr().String(), redisstore.Options{})
	spend(t, s, c, 39)
	cut.Store(true)
	refused(t, s, c)
	spend(t, s, c, 37)
}

func TestConcurrentCallsShareScripts(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, server.URL(), redisstore.Options{})
	if err := errors.Join(s.Ping(t.Context()), server.Client().Do(t.Context(), "client", "pause", 300).Err()); err != nil {
		t.Fatal(err)
	}
	if passed := crowd(t, s, 1000, func(i int) []algorithms.Check { return []algorithms.Check{bucket(t, strconv.Itoa(i%10))} }); passed != 400 {
		t.Errorf("%d passed, want 400", passed)
	}
	stats := server.Client().Info(t.Context(), "commandstats").Val()
	if runs, _ := strconv.Atoi(regexp.MustCompile(`evalsha:calls=(\d+)`).FindStringSubmatch(stats)[1]); runs > 500 {
		t.Errorf("1,000 calls ran %d scripts", runs)
	}
}

func TestAFullRedisSaysSo(t *testing.T) {
	t.Parallel()
	server, c := redistest.Start(t, redistest.Config("maxmemory 1")), bucket(t, "k")
	s := open(t, server.URL(), redisstore.Options{})
	for range 5 {
		if _, err := ask(t, s, c); !errors.Is(err, algorithms.ErrUnavailable) || !strings.Contains(err.Error(), "maxmemory") {
			t.Fatal(err)
		}
	}
	server.Client().ConfigSet(t.Context(), "maxmemory", "0")
	spend(t, s, c, 39)
}

func TestSentinelFailoverKeepsTheCount(t *testing.T) {
	t.Parallel()
	group, c := redistest.StartSentinel(t), bucket(t, "k")
	s := open(t, group.URL(), redisstore.Options{Cooldown: 10 * time.Millisecond})
	same := func(int) []algorithms.Check { return []algorithms.Check{c} }
	before := crowd(t, s, 25, same)
	group.Failover()
	recovered(t, s, c)
	if after := crowd(t, s, 100, same); before != 25 || after != 15 {
		t.Errorf("%d passed before the failover and %d after, want 25 and 15", before, after)
	}
}
