package main

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// onSmallDisk starts a node whose data directory is a file system of 32 MiB.
func onSmallDisk(t *testing.T) (n *sluicetest.Node, dir string) {
	t.Helper()
	dir = t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=32m"); err != nil {
		t.Skipf("a small disk cannot be mounted, which takes root: %v", err)
	}
	t.Cleanup(func() {
		if err := syscall.Unmount(dir, syscall.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
	return sluicetest.Start(t, fast, "SLUICE_DATA_DIR="+dir), dir
}

func TestAQueueThatFillsItsDiskCanStillDrain(t *testing.T) {
	t.Parallel()
	n, _ := onSmallDisk(t)
	body, accepted := strings.Repeat("x", 64<<10), 0
	response := n.Do("POST /v1/queues/q/jobs", body)
	for ; response.Status == http.StatusAccepted; response = n.Do("POST /v1/queues/q/jobs", body) {
		accepted++
	}
	response.WantProblem(http.StatusServiceUnavailable, "unavailable", "disk is full")
	n.Do("GET /readyz", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "disk is full")
	for _, job := range pull(t, n, accepted) {
		settle(t, n, job.Lease, `"outcome": "done"`)
	}
	n.AwaitReadiness(http.StatusOK)
	if submit(n, body); accepted < 300 || status(n).Counts.Queued != 1 {
		t.Errorf("accepted %d jobs, and now holds %+v", accepted, status(n).Counts)
	}
}

func TestADiskFilledBySomethingElseIsSurvived(t *testing.T) {
	t.Parallel()
	n, dir := onSmallDisk(t)
	first, second := submit(n, "first"), submit(n, "second")
	lease := pull(t, n, 1)[0].Lease
	hog := filepath.Join(dir, "hog")
	if err := os.WriteFile(hog, make([]byte, 32<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	n.AwaitReadiness(http.StatusServiceUnavailable)
	n.Do("POST /v1/queues/q/jobs", "refused").WantProblem(http.StatusServiceUnavailable, "unavailable", "disk is full")
	done := `{"settlements": [{"lease": "` + lease + `", "outcome": "done", "result": "` + strings.Repeat("r", 64<<10) + `"}]}`
	n.Do("POST /v1/queues/q/settle", done).WantProblem(http.StatusServiceUnavailable, "unavailable", "cannot store")

	if err := os.Remove(hog); err != nil {
		t.Fatal(err)
	}
	n.AwaitReadiness(http.StatusOK)
	if !sluicetest.Decode[wire.SettleResponse](n.Do("POST /v1/queues/q/settle", done).Want(http.StatusOK)).Results[0].OK {
		t.Error("the settlement cannot be repeated")
	}
	n.Kill()
	n.Start()
	if result := show(n, first.ID).Result; result == nil || len(*result) != 64<<10 || pull(t, n, 1)[0].ID != second.ID {
		t.Error("a job or its result is gone")
	}
}
