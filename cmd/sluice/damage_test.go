package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const twoQueues = "queues: {q: {rate: 100000/s, burst: 1000}, other: {rate: 10/s}}"

// submitFrames has jobs accepted in many frames, and returns their bodies by id.
func submitFrames(n *sluicetest.Node, batches, each, padding int) map[string]string {
	bodies := make(map[string]string)
	for batch := range batches {
		var jobs, texts []string
		for i := range each {
			texts = append(texts, fmt.Sprintf("job-%d-%d-%s", batch, i, strings.Repeat("x", padding)))
			jobs = append(jobs, fmt.Sprintf(`{"body": %q}`, texts[i]))
		}
		answer := n.Do("POST /v1/queues/q/batch", `{"jobs": [`+strings.Join(jobs, ",")+`]}`).Want(http.StatusOK)
		for i, result := range sluicetest.Decode[wire.BatchResponse](answer).Results {
			bodies[result.ID] = texts[i]
		}
	}
	return bodies
}

// wantRepaired checks that the queue holds the accepted jobs but for those lost, and gives no id again.
func wantRepaired(t *testing.T, n *sluicetest.Node, accepted map[string]string, lost int) {
	t.Helper()
	want := len(accepted) - lost
	if got := status(n).Counts; got != (queue.Counts{Queued: want}) {
		t.Fatalf("the queue holds %+v, want %d of %d", got, want, len(accepted))
	}
	for got := 0; got < want; {
		jobs := sluicetest.Decode[wire.PullResponse](n.Do("POST /v1/queues/q/pull", `{"max": 1000}`)).Jobs
		for _, job := range jobs {
			if body := string(job.Job().Body); body != accepted[job.ID] {
				t.Fatalf("job %s has the body %.30q, and was accepted with %.30q", job.ID, body, accepted[job.ID])
			}
		}
		got += len(jobs)
	}
	for id := range submitFrames(n, 1, 1000, 0) {
		if accepted[id] != "" {
			t.Fatalf("the id %s is given twice", id)
		}
	}
}

// filesIn returns the contents of the files under dir, by path.
func filesIn(t *testing.T, dir string) map[string]string {
	files := make(map[string]string)
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(must(os.ReadFile(path))(t))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func blockOf(n *sluicetest.Node, number int) string {
	return filepath.Join(n.DataDir, "jetstream", "$G", "streams", "sluice+q", "msgs", fmt.Sprint(number, ".blk"))
}

func rewrite(t *testing.T, path string, change func([]byte) []byte) []byte {
	data := change(must(os.ReadFile(path))(t))
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return data
}

func flipIn(text string, offset int) func([]byte) []byte {
	return func(data []byte) []byte {
		data[bytes.Index(data, []byte(text))+offset] ^= 0x10
		return data
	}
}

// recordWith returns where the record begins that holds the text.
func recordWith(data []byte, text string) int {
	const beforeSubject = 22
	before, _, _ := bytes.Cut(data, []byte(text))
	return bytes.LastIndex(before, []byte("sluice.log.q")) - beforeSubject
}

func repair(t *testing.T, n *sluicetest.Node, args ...string) outcome {
	return sluice(t, []string{"SLUICE_DATA_DIR=" + n.DataDir}, append([]string{"repair", "q"}, args...)...)
}

func TestDamageAfterAKillIsNamedKeptAndRepaired(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	for name, c := range map[string]struct {
		harm func([]byte) []byte // nil removes the block
		lost int
	}{
		"a bit flips in the middle":     {flipIn("job-7-3-", 0), 10},
		"a bit flips in the last frame": {flipIn("job-19-3-", 0), 10},
		"a bit flips in the first":      {flipIn("SLQ", 50), 0},
		"a record's length is damaged":  {func(b []byte) []byte { b[recordWith(b, "job-7-0-")+2] ^= 0x40; return b }, 0},
		"the last record's length is":   {func(b []byte) []byte { b[recordWith(b, "job-19-0-")+2] ^= 0x40; return b }, 0},
		"a page is zeroed": {func(b []byte) []byte {
			clear(b[recordWith(b, "job-7-0-")+200 : recordWith(b, "job-9-0-")+200])
			return b
		}, 30},
		"it is cut inside a record": {func(b []byte) []byte { return b[:recordWith(b, "job-15-0-")+100] }, 50},
		"it is cut between two":     {func(b []byte) []byte { return b[:recordWith(b, "job-15-0-")] }, 50},
		"it is removed":             {nil, 200},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := sluicetest.Start(t, twoQueues)
			accepted := submitFrames(n, 20, 10, 50)
			n.Kill()
			var damaged []byte
			if c.harm != nil {
				damaged = rewrite(t, blockOf(n, 1), c.harm)
			} else if err := os.Remove(blockOf(n, 1)); err != nil {
				t.Fatal(err)
			}
			before := filesIn(t, n.DataDir)
			report := fmt.Sprintf("Kept: %d jobs", 200-c.lost)
			if repair(t, n).want(t, 0, report, "--yes"); !maps.Equal(filesIn(t, n.DataDir), before) {
				t.Error("a repair without --yes has changed the data directory")
			}

			for range 2 {
				n.Listen()
				n.AwaitLog(`level=ERROR msg="the queue has stopped.*queue=q .*sluice repair q`)
				n.AwaitLog(`the queue is ready" queue=other`)
				n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "sluice repair q")
				n.Do("POST /v1/queues/other/jobs", "").Want(http.StatusAccepted)
				repair(t, n, "--yes").want(t, 1, "in use by another Sluice")
				n.Kill()
			}
			if c.lost > 0 {
				report = fmt.Sprintf("Lost: up to %d jobs", c.lost)
			}
			repair(t, n, "--yes").want(t, 0, report, "Repaired")
			if kept := slices.Collect(maps.Values(filesIn(t, filepath.Join(n.DataDir, "damaged")))); c.harm != nil && !slices.Contains(kept, string(damaged)) {
				t.Error("the damaged file is not kept whole")
			}
			repair(t, n, "--yes").want(t, 0, "nothing to repair")
			n.Start()
			wantRepaired(t, n, accepted, c.lost)
		})
	}
}

func TestASecondRepairNamesWhatItCannotCount(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, twoQueues)
	submitFrames(n, 20, 10, 1000)
	n.Kill()
	rewrite(t, blockOf(n, 1), flipIn("job-19-3-", 0))
	repair(t, n, "--yes").want(t, 0, "Kept: 190 jobs")
	n.Start()
	submitFrames(n, 1, 10, 0)
	n.Kill()
	rewrite(t, blockOf(n, 1), flipIn("job-10-3-", 0))
	repair(t, n).want(t, 0, "an earlier repair had moved into those frames is lost too")
	if err := os.Remove(blockOf(n, 1)); err != nil {
		t.Fatal(err)
	}
	repair(t, n).want(t, 0, "Kept: 0 jobs", "cannot be counted, and are among those numbered (seq) 1 to 1000000010.")
}

func TestATornLastWriteIsNoAlarm(t *testing.T) {
	t.Parallel()
	for name, tail := range map[string]func(last []byte) []byte{
		"half a record": func(last []byte) []byte { return last[:len(last)/2] },
		"a few bytes":   func(last []byte) []byte { return last[:5] },
		"zeros":         func(last []byte) []byte { return append(last[:100:100], make([]byte, len(last)-100)...) },
	} {
		for _, marked := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, with a mark %v", name, marked), func(t *testing.T) {
				t.Parallel()
				n := sluicetest.Start(t, twoQueues)
				accepted := submitFrames(n, 3, 10, 50)
				n.Kill()
				rewrite(t, blockOf(n, 1), func(b []byte) []byte { return slices.Concat(b, tail(b[recordWith(b, "job-2-0-"):])) })
				if !marked { // as the first release leaves it
					rewrite(t, filepath.Join(n.DataDir, "marks"), func([]byte) []byte { return nil })
				}
				repair(t, n).want(t, 0, "nothing to repair")
				n.Start()
				wantRepaired(t, n, accepted, 0)
				if _, err := os.Stat(filepath.Join(n.DataDir, "damaged")); err == nil || strings.Contains(n.Log(), "level=ERROR") {
					t.Error("there was an alarm")
				}
			})
		}
	}
}

func TestARepairKeepsAllButADamagedFrameOfAnEarlierBlock(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	n := sluicetest.Start(t, twoQueues)
	finished := submit(n, "finished", "Idempotency-Key: once")
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "done", "result": "its result"`)
	n.Do("POST /v1/queues/q/pause", `{"key": "paused"}`).Want(http.StatusOK)
	accepted := submitFrames(n, 400, 1, 50_000)
	n.Stop()
	rewrite(t, blockOf(n, 1), flipIn("job-3-0-", 100))
	must(os.Stat(blockOf(n, 3)))(t)
	repair(t, n, "--yes").want(t, 0, "1.blk is damaged", "Kept: 399 jobs", "Lost: up to 1 job accepted in those frames, numbered (seq) 5.")
	n.Start()
	if again := submit(n, "finished", "Idempotency-Key: once"); again.ID != finished.ID || *show(n, finished.ID).Result != "its result" {
		t.Errorf("a finished job is forgotten: %+v", again)
	}
	if keys := sluicetest.Decode[wire.KeyPage](n.Do("GET /v1/queues/q/keys?key=paused", "")).Keys; !keys[0].Paused {
		t.Error("a key's pause is forgotten")
	}
	wantRepaired(t, n, accepted, 1)
}

func TestAStreamWithoutItsDescriptionIsRepairedWhole(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, twoQueues)
	accepted := submitFrames(n, 3, 10, 0)
	n.Stop()
	rewrite(t, filepath.Join(blockOf(n, 1), "..", "..", "meta.inf"), flipIn("subjects", 0))
	n.Listen()
	n.AwaitLog(`level=ERROR msg="the queue has stopped.*meta.inf`)
	n.Stop()
	repair(t, n, "--yes").want(t, 0, "Lost: nothing")
	n.Start()
	wantRepaired(t, n, accepted, 0)
}

func TestRepairSaysWhatItCannotFind(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, twoQueues)
	n.Stop()
	sluice(t, []string{"SLUICE_DATA_DIR=" + n.DataDir}, "repair", "none").want(t, 1, "holds no queue none")
	sluice(t, []string{"SLUICE_DATA_DIR=" + t.TempDir()}, "repair", "q").want(t, 1, "not a data directory")
	sluice(t, nil, "repair", "../q").want(t, 1, "not a usable name")
}
