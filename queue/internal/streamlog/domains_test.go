package streamlog

import (
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
)

// createPlain makes the stream of the queue q as a release that knew nothing of domains did.
func createPlain(t *testing.T, s *Store) {
	t.Helper()
	_, err := s.js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "test+q", Subjects: []string{"test.log.q"}, Discard: jetstream.DiscardNew})
	must(t, err)
}

// awaitStreams waits until the interest of that many streams in the subject has reached the server of s.
func awaitStreams(t *testing.T, s *Store, subject string, want int) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; {
		counts, err := s.countStreams(t.Context(), subject)
		must(t, err)
		if counts[0] == want {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%d streams take %s, want %d", counts[0], subject, want)
		}
	}
}

func TestLogsInTwoDomainsStayApart(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "hub", "leaf")
	onHub, onLeaf := mustOpenIn(t, newStore(t, hub, ""), "q"), mustOpenIn(t, newStore(t, leaf, ""), "q")
	if replicas := onLeaf.stream.CachedInfo().Config.Replicas; replicas != 1 {
		t.Errorf("a lone leaf has %d replicas", replicas)
	}
	hubs, leafs := onHub.write(5, 10), onLeaf.write(7, 20)
	// Each is read from the other side of the link.
	mustOpenIn(t, newStore(t, hub, "leaf"), "q").found(leafs)
	far := mustOpenIn(t, newStore(t, leaf, "hub"), "q")
	far.found(hubs)
	hubs = append(hubs, far.write(1, 10)...)
	f, err := far.readFromLeader(t.Context(), 2)
	must(t, err)
	if len(f.Data) != len(hubs[1].Data) {
		t.Error("a get from the leader went to the other domain")
	}
	is(t, onHub.settle(onHub.frame(10)), ErrFenced)
}

func TestALogInADomainTakesNoFrameOfAnOlderReleaseAcrossTheLink(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "hub", "leaf")
	ours, theirs := mustOpenIn(t, newStore(t, hub, ""), "q"), newStore(t, leaf, "")
	createPlain(t, theirs)
	older := mustOpenIn(t, theirs, "q")
	if older.subject != "test.log.q" {
		t.Fatalf("a stream of an older release is written on %s", older.subject)
	}
	theirFrames, ourFrames := older.write(3, 20), ours.write(5, 10)
	mustOpenIn(t, newStore(t, hub, ""), "q").found(ourFrames)
	mustOpenIn(t, theirs, "q").found(theirFrames)
}

func TestALogThatWouldShareItsSubjectIsRefused(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "", "")
	ours, theirs := newStore(t, hub, ""), newStore(t, leaf, "")
	createPlain(t, theirs)
	awaitStreams(t, ours, "test.log.q", 1)
	_, err := openIn(t, ours, "q")
	is(t, err, ErrTwin)
	is(t, ours.CheckApart(t.Context(), []string{"other", "q"}), ErrTwin)

	createPlain(t, ours)
	is(t, ours.CheckApart(t.Context(), []string{"other", "q"}), ErrTwin)
	_, err = openIn(t, ours, "q")
	is(t, err, ErrTwin)

	must(t, theirs.js.DeleteStream(t.Context(), "test+q"))
	awaitStreams(t, ours, "test.log.q", 1)
	o := mustOpenIn(t, ours, "q")
	o.write(3, 10)

	// One that appears later is noticed by a log that is being written to.
	createPlain(t, theirs)
	err = nil
	for deadline := time.Now().Add(20 * time.Second); err == nil && time.Now().Before(deadline); {
		err = o.settle(o.frame(10))
	}
	is(t, err, ErrTwin)
}

func TestAServerOfAnotherDomainThanTheFirstIsRefused(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t, func(o *server.Options) { o.JetStreamDomain = "first" })
	s := newStore(t, servers, "")
	o := mustOpenIn(t, s, "q")
	other := natstest.Start(t, func(o *server.Options) { o.JetStreamDomain = "second" }).Connect()
	if err := s.CheckServer(other); err == nil || !strings.Contains(err.Error(), "SLUICE_NATS_DOMAIN") {
		t.Errorf("got the error %v", err)
	}
	o.write(1, 10)
	if _, err := openIn(t, newStore(t, servers, "absent"), "q"); err == nil || !strings.Contains(err.Error(), `domain "absent" does not answer`) {
		t.Errorf("got the error %v", err)
	}
}
