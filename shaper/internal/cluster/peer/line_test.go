package peer

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
)

// A desk echoes each request, once it is told to.
type desk struct {
	arrived chan context.Context
	answer  chan struct{}
	undone  chan struct{}
}

func (d *desk) Handle(ctx context.Context, request []byte) ([]byte, func()) {
	d.arrived <- ctx
	select {
	case <-d.answer:
	case <-ctx.Done():
	}
	return request, func() { d.undone <- struct{}{} }
}

func (d *desk) Busy() []byte { return []byte("busy") }

type rig struct {
	*desk
	caller, callee *Line
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	servers := natstest.Start(t, func(o *server.Options) { o.MaxPayload = 1024 })
	r := &rig{desk: &desk{make(chan context.Context, 9), make(chan struct{}, 9), make(chan struct{}, 9)}}
	open := func(id string) *Line {
		conn := servers.Connect(nats.ReconnectBufSize(-1))
		l, err := Open(conn, "test", id, r.desk)
		if err := errors.Join(err, conn.Flush()); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(l.Close)
		return l
	}
	r.caller, r.callee = open("caller"), open("callee")
	return r
}

// call returns once the callee has the call.
func (r *rig) call(ctx context.Context) (callee context.Context, outcome <-chan error) {
	done := make(chan error, 1)
	go func() {
		_, err := r.caller.Call(ctx, "callee", []byte("x"))
		done <- err
	}()
	return <-r.arrived, done
}

func want(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestACallOfAnySizeArrivesWhole(t *testing.T) {
	r := newRig(t)
	for _, size := range []int{0, 1, 1024 - headerSize, 1025 - headerSize, 2 * (1024 - headerSize), 1 << 20} {
		request := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(request)
		r.answer <- struct{}{}
		answer, err := r.caller.Call(t.Context(), "callee", request)
		if err != nil || !bytes.Equal(answer.Data, request) {
			t.Fatalf("%d bytes did not come back: %v", size, err)
		}
		answer.Take()
	}
	if r.callee.Close(); len(r.undone) > 0 {
		t.Error("an answer that was taken was undone")
	}
}

func TestACallToNobodyIsKnownNotToHaveArrived(t *testing.T) {
	_, err := newRig(t).caller.Call(t.Context(), "nobody", make([]byte, 5000))
	want(t, err, ErrUnsent)
}

func TestACancelledCallIsStoppedAndUndone(t *testing.T) {
	r := newRig(t)
	ctx, cancel := context.WithCancel(t.Context())
	_, outcome := r.call(ctx)
	cancel()
	want(t, <-outcome, context.Canceled)
	<-r.undone
}

func TestARefusedAnswerIsUndone(t *testing.T) {
	r := newRig(t)
	r.answer <- struct{}{}
	answer, err := r.caller.Call(t.Context(), "callee", nil)
	if err != nil {
		t.Fatal(err)
	}
	answer.Refuse()
	<-r.undone
}

func TestALostAnswerFailsItsCallAndIsUndone(t *testing.T) {
	r := newRig(t)
	r.caller.post.close()
	sink, err := r.callee.post.conn.SubscribeSync("test.node.caller.>")
	if err := errors.Join(err, r.caller.post.conn.Flush(), r.callee.post.conn.Flush()); err != nil {
		t.Fatal(err)
	}
	r.answer <- struct{}{}
	_, outcome := r.call(t.Context())
	if _, err := sink.NextMsgWithContext(t.Context()); err != nil {
		t.Fatal(err)
	}
	want(t, r.caller.post.listen("test.node.caller.>"), nil)
	want(t, <-outcome, ErrLost)
	<-r.undone
}

func TestASilentCalleeIsGivenUp(t *testing.T) {
	r := newRig(t)
	_, outcome := r.call(t.Context())
	r.callee.post.close()
	for range silentProbes + 1 {
		r.caller.probe()
	}
	want(t, <-outcome, ErrLost)
}

func TestASilentCallerIsGivenUp(t *testing.T) {
	r := newRig(t)
	r.call(t.Context())
	r.caller.post.conn.Close()
	for range silentProbes + 1 {
		r.callee.probe()
	}
	<-r.undone
}

func TestAnAnswerThatFindsNobodyIsUndoneAtOnce(t *testing.T) {
	r := newRig(t)
	callee, _ := r.call(t.Context())
	r.caller.post.close()
	want(t, r.caller.post.conn.Flush(), nil)
	r.callee.mu.Lock()
	r.callee.timer.Stop() // so that silence cannot be the cause
	r.callee.mu.Unlock()
	want(t, callee.Err(), nil)
	r.answer <- struct{}{}
	<-r.undone
}

func TestAMessageWithAPieceMissingIsDropped(t *testing.T) {
	p, l := &post{partial: make(map[label]*partial)}, label{from: "a"}
	p.assemble(l, 0, false, []byte("a"))
	if _, whole := p.assemble(l, 2, true, []byte("c")); whole || p.assembling != 0 {
		t.Errorf("whole: %v, with %d bytes kept", whole, p.assembling)
	}
}

func TestPiecesAreAsReleased(t *testing.T) {
	conn := newRig(t).caller.post.conn
	heard, versions := make(chan string, 1), make(chan byte, 1)
	c, err := Tune(conn, "test", "a", func(from string, data []byte) { heard <- from + ":" + string(data) }, func(_ string, v byte) { versions <- v })
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	for _, piece := range []string{"", "\x01", "\x01\x00\x00\x00\x00\x00hel", "\x01\x01\x00\x00\x00\x01lo", "\x02later"} {
		want(t, conn.PublishRequest("test.all", "test.node.b.1.0", []byte(piece)), nil)
	}
	if got, version := <-heard, <-versions; got != "b:hello" || version != 2 {
		t.Errorf("heard %q, and the version %d", got, version)
	}
}
