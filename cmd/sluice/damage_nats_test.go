package main

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

func streamOf(t *testing.T, external *natstest.Cluster, name string) jetstream.Stream {
	return must(must(jetstream.New(external.Connect()))(t).Stream(t.Context(), name))(t)
}

func repairOn(t *testing.T, external *natstest.Cluster, dataDir string, args ...string) outcome {
	return sluice(t, []string{"SLUICE_NATS_URL=" + external.URL(), "SLUICE_DATA_DIR=" + dataDir}, append([]string{"repair", "q"}, args...)...)
}

func awaitStop(n *sluicetest.Node) {
	n.Await("the queue to stop", func() bool { return strings.Contains(pushStatus(n).Problem, "sluice repair q") })
}

// awaitMark returns once the queue's mark is that of its last frame.
func awaitMark(t *testing.T, n *sluicetest.Node, external *natstest.Cluster) {
	js := must(jetstream.New(external.Connect()))(t)
	n.Await("the mark", func() bool {
		log := streamOf(t, external, "sluice+q")
		last := must(log.GetMsg(t.Context(), log.CachedInfo().State.LastSeq))(t)
		marks, err := js.Stream(t.Context(), "sluice++marks")
		if err != nil {
			return false
		}
		mark, err := marks.GetLastMsgForSubject(t.Context(), "sluice.mark.q")
		return err == nil && string(mark.Data[8:16]) == string(last.Data[8:16])
	})
}

func TestWhatAnOperatorTakesFromAStreamIsNoticed(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	for name, c := range map[string]struct {
		harm func(*testing.T, jetstream.Stream) error
		lost int
	}{
		"a purge":           {func(t *testing.T, s jetstream.Stream) error { return s.Purge(t.Context()) }, 50},
		"a partial purge":   {func(t *testing.T, s jetstream.Stream) error { return s.Purge(t.Context(), jetstream.WithPurgeKeep(2)) }, 30},
		"a deleted message": {func(t *testing.T, s jetstream.Stream) error { return s.DeleteMsg(t.Context(), 3) }, 10},
		"the last deleted":  {func(t *testing.T, s jetstream.Stream) error { return s.DeleteMsg(t.Context(), 6) }, 10},
	} {
		for _, idle := range []bool{true, false} {
			t.Run(name+map[bool]string{true: " of an idle queue"}[idle], func(t *testing.T) {
				t.Parallel()
				external := natstest.Start(t)
				n := sluicetest.Start(t, twoQueues, "SLUICE_NATS_URL="+external.URL())
				accepted := submitFrames(n, 5, 10, 0)
				awaitMark(t, n, external)
				repairOn(t, external, n.DataDir, "--yes").want(t, 0, "nothing to repair")
				if err := c.harm(t, streamOf(t, external, "sluice+q")); err != nil {
					t.Fatal(err)
				}
				if !idle {
					// A refusal may still take effect, so this job is one that nobody waits for.
					n.Do("POST /v1/queues/q/jobs", "", "Sluice-TTL: 1ms").Want(http.StatusServiceUnavailable)
				}
				awaitStop(n)
				n.Do("POST /v1/queues/other/jobs", "").Want(http.StatusAccepted)

				before := streamOf(t, external, "sluice+q").CachedInfo().State.LastSeq
				repairOn(t, external, n.DataDir).want(t, 0, "is damaged", "--yes")
				if streamOf(t, external, "sluice+q").CachedInfo().State.LastSeq != before {
					t.Error("the stream was written to")
				}
				repairOn(t, external, n.DataDir, "--yes").want(t, 0, "Repaired")
				if copies := must(filepath.Glob(filepath.Join(n.DataDir, "damaged", "sluice+q.*.tar")))(t); len(copies) != 1 {
					t.Errorf("the copies are %q", copies)
				}
				n.AwaitReadiness(http.StatusOK)
				wantRepaired(t, n, accepted, c.lost)
			})
		}
	}
}

func TestAnExternalStreamThatLosesItsEndStopsItsQueue(t *testing.T) {
	t.Parallel()
	for _, closed := range []bool{false, true} {
		store := t.TempDir()
		external := natstest.Start(t, func(o *server.Options) { o.StoreDir = store })
		n := sluicetest.Start(t, twoQueues, "SLUICE_NATS_URL="+external.URL())
		accepted := submitFrames(n, 5, 10, 0)
		if awaitMark(t, n, external); closed {
			n.Stop()
		} else {
			n.Kill()
		}
		external.Stop()
		msgs := filepath.Join(store, "jetstream", "$G", "streams", "sluice+q", "msgs")
		rewrite(t, filepath.Join(msgs, "1.blk"), func(b []byte) []byte { return b[:recordWith(b, "job-3-0-")] })
		rewrite(t, filepath.Join(msgs, "index.db"), func([]byte) []byte { return nil })
		external.Restart()
		if n.Listen(); closed {
			// That is how a restore from a backup looks.
			n.AwaitLog(`level=ERROR msg="the queue has lost.*jobs numbered 31 to 50`)
		} else {
			n.AwaitLog(`level=ERROR msg="the queue has stopped.*jobs numbered 31 to 50`)
			repairOn(t, external, n.DataDir, "--yes").want(t, 0, "Kept: 30 jobs", "Lost: up to 20 jobs")
		}
		n.AwaitReadiness(http.StatusOK)
		wantRepaired(t, n, accepted, 20)
	}
}

func TestADeletedStreamIsNamedAndBegunAfresh(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t)
	n := sluicetest.Start(t, twoQueues, "SLUICE_NATS_URL="+external.URL())
	accepted := submitFrames(n, 5, 10, 0)
	awaitMark(t, n, external)
	n.Kill()
	if err := must(jetstream.New(external.Connect()))(t).DeleteStream(t.Context(), "sluice+q"); err != nil {
		t.Fatal(err)
	}
	repairOn(t, external, n.DataDir).want(t, 1, "no stream sluice+q")
	n.Start()
	n.AwaitLog(`level=ERROR msg="the queue has lost.*deleted or lost`)
	wantRepaired(t, n, accepted, 50)
}

func TestALeaseFromLostFramesIsNotGivenAgain(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t)
	n := sluicetest.Start(t, twoQueues, "SLUICE_NATS_URL="+external.URL())
	submitFrames(n, 1, 1, 0)
	pull := func() *wire.Job {
		return sluicetest.Decode[wire.PullResponse](n.Do("POST /v1/queues/q/pull", `{"wait": "10s"}`)).Jobs[0]
	}
	release := func(job *wire.Job) {
		n.Do("POST /v1/queues/q/settle", `{"settlements": [{"lease": "`+job.Lease+`", "outcome": "release"}]}`).Want(http.StatusOK)
	}
	first := pull()
	kept := streamOf(t, external, "sluice+q").CachedInfo().State.LastSeq
	release(first)
	lost := pull()
	awaitMark(t, n, external)
	log := streamOf(t, external, "sluice+q")
	for seq := log.CachedInfo().State.LastSeq; seq > kept; seq-- {
		if err := log.DeleteMsg(t.Context(), seq); err != nil {
			t.Fatal(err)
		}
	}
	awaitStop(n)
	repairOn(t, external, n.DataDir, "--yes").want(t, 0, "Repaired")
	n.AwaitReadiness(http.StatusOK)
	release(first)
	if next := pull(); next.ID != lost.ID || next.Lease == lost.Lease {
		t.Errorf("job %s has the lease %s, and job %s had %s", next.ID, next.Lease, lost.ID, lost.Lease)
	}
}
