package streams

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
)

const (
	// LeastVersion is the oldest nats-server that Sluice runs on in a cluster, and is tested on.
	LeastVersion = "2.10.27"
	// leastAlone is the oldest that it runs on as a lone server.
	leastAlone = "2.10.0"
	// AdvisedVersion is the oldest nats-server with no known way to lose an acknowledged message.
	AdvisedVersion = "2.15.0"
)

// CheckVersion refuses a server that is too old to keep a queue. It sends nothing.
func CheckVersion(nc *nats.Conn) error {
	// A lone server with a leaf link gives its own name as that of a cluster.
	cluster := nc.ConnectedClusterName()
	return checkVersion(nc.ConnectedServerVersion(), cluster != "" && cluster != nc.ConnectedServerName())
}

func checkVersion(version string, clustered bool) error {
	switch {
	case Older(version, leastAlone):
		return fmt.Errorf("the NATS server is version %.40s, and Sluice needs %s or later: before 2.10 a server has no sync_interval and no stream metadata",
			version, LeastVersion)
	case clustered && Older(version, LeastVersion):
		return fmt.Errorf("the NATS server is version %.40s, and Sluice needs %s or later: an older cluster can lose whole streams when its servers are killed",
			version, LeastVersion)
	}
	return nil
}

// Older compares two versions such as 2.10.4 or 2.11.0-RC.1 by their three numbers.
// A version that cannot be read is not older.
func Older(version, than string) bool {
	a, b := numbersOf(version), numbersOf(than)
	return a != nil && slices.Compare(a, b) < 0
}

func numbersOf(version string) (numbers []int) {
	version, _, _ = strings.Cut(version, "-")
	for part := range strings.SplitSeq(version, ".") {
		number, err := strconv.Atoi(part)
		if err != nil {
			return nil
		}
		numbers = append(numbers, number)
	}
	return numbers
}
