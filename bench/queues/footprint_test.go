package queues

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
)

const (
	megabyte    = 1e6
	sampleEvery = 50 * time.Millisecond
)

// watchMemory reports the node's median resident memory during work, and its
// peak since it started or since resetPeak. The kernel keeps the peak, so no
// spike falls between two samples.
func watchMemory(b *testing.B, node *sluicetest.Node, phase string, work func()) {
	b.Helper()
	pid := node.PID()
	if _, err := residentMB(pid, "VmRSS"); err != nil {
		b.Skip("memory is read from Linux's /proc: ", err)
	}
	done, median := make(chan struct{}), make(chan float64, 1)
	go func() { median <- medianResidentMB(pid, done) }()
	func() {
		defer close(done)
		work()
	}()
	peak, err := residentMB(pid, "VmHWM")
	must(b, err)
	b.ReportMetric(peak, phase+"-peak-MB")
	b.ReportMetric(<-median, phase+"-median-MB")
}

func medianResidentMB(pid int, done <-chan struct{}) float64 {
	var samples []float64
	for {
		resident, _ := residentMB(pid, "VmRSS") // if the node has died, reading its peak fails too
		samples = append(samples, resident)
		select {
		case <-time.After(sampleEvery):
		case <-done:
			slices.Sort(samples)
			return samples[len(samples)/2]
		}
	}
}

func residentMB(pid int, field string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), field+":")
	var kibibytes float64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("reading %s of process %d: %w", field, pid, err)
	}
	return kibibytes * 1024 / megabyte, nil
}

// resetPeak lowers the node's peak to what is resident now.
func resetPeak(b *testing.B, node *sluicetest.Node) {
	b.Helper()
	must(b, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", node.PID()), []byte("5"), 0))
}

// diskMB returns the size of the files in the node's data directory.
func diskMB(b *testing.B, node *sluicetest.Node) float64 {
	b.Helper()
	var size int64
	must(b, filepath.Walk(node.DataDir, func(_ string, info fs.FileInfo, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist): // cleaned away meanwhile
			return nil
		case err == nil && !info.IsDir():
			size += info.Size()
		}
		return err
	}))
	return float64(size) / megabyte
}

// runTime returns how long a process's threads have run. To ask /metrics would cost more than is being measured.
func runTime(b *testing.B, pid int) (total time.Duration) {
	b.Helper()
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid)) // the pattern is well formed
	if len(threads) == 0 {
		b.Skip("processor time is read from Linux's /proc")
	}
	for _, path := range threads {
		text, err := os.ReadFile(path)
		must(b, err)
		var nanoseconds int64
		_, err = fmt.Sscan(string(text), &nanoseconds)
		must(b, err)
		total += time.Duration(nanoseconds)
	}
	return total
}
