package sluicetest

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/sluice/sluice/internal/units"
)

// WantPeakBelow fails the test if the process has ever had that many bytes
// resident. It checks nothing under the race detector, which takes several
// times the memory, nor outside Linux.
func (n *Node) WantPeakBelow(bytes int64) {
	n.t.Helper()
	if Race || runtime.GOOS != "linux" {
		return
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
	if err != nil {
		n.t.Fatal(err)
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes int64
	_, err = fmt.Sscan(rest, &kibibytes)
	if err != nil {
		n.t.Fatalf("reading the node's peak memory: %v", err)
	}
	peak := kibibytes * units.KiB
	n.t.Logf("the node's peak memory is %s", units.FormatSize(peak))
	if peak >= bytes {
		n.t.Errorf("the node took %s of memory, want less than %s", units.FormatSize(peak), units.FormatSize(bytes))
	}
}
