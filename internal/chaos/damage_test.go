//go:build linux

package chaos

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/sluice/sluice/internal/chaos/history"
	"github.com/sluice/sluice/internal/wire"
)

// damageStore kills the lone node, and harms the newest file of a queue's log. That queue must
// stop and say so while the one beside it goes on, and must run again after `sluice repair`.
func damageStore(r *run, _ string, random *rand.Rand) {
	node, local := r.lone.nodes[0], r.load("local")
	// A repair cannot name the jobs that an earlier one has moved, so those leave first.
	r.await(func() error {
		if local.accepted() < r.acceptedAtRepair+3*local.capacity {
			return fmt.Errorf("%s takes no jobs", local.name)
		}
		return nil
	})
	kill(node)
	repair := history.Repair{At: r.now()}
	r.harm(r.newestBlock(local), local, random)
	node.start()
	r.await(r.flowing(local.name), func() error {
		_, err := r.lone.status(r.ctx, 0, local.name)
		if err == nil || !strings.Contains(err.Error(), "sluice repair "+local.name) {
			return errors.Join(fmt.Errorf("%s does not say that it is damaged", local.name), err)
		}
		return nil
	})
	node.stop()
	report, err := node.command("repair", local.name, "--yes").CombinedOutput()
	if err != nil || !bytes.Contains(report, []byte("Repaired.")) {
		r.t.Fatalf("sluice repair: %v\n%s", err, report)
	}
	r.write(fmt.Sprintf("repair-at-%.0f.log", repair.At.Seconds()), string(report))
	r.must(os.RemoveAll(filepath.Join(r.loneData(), "damaged")))
	repair.Lost = r.namedJobs(string(report))
	local.locked(func() { local.seen.Repairs = append(local.seen.Repairs, repair) })
	r.acceptedAtRepair = local.accepted()
	node.start()
}

// newestBlock returns the last of the queue's files that has a job in it.
func (r *run) newestBlock(l *load) (path string) {
	dir := filepath.Join(r.loneData(), "jetstream", "$G", "streams", wire.Stream(wire.DefaultNamespace, l.name), "msgs")
	entries, err := os.ReadDir(dir)
	r.must(err)
	newest := 0
	for _, entry := range entries {
		var number int
		_, err := fmt.Sscanf(entry.Name(), "%d.blk", &number)
		if err != nil || number < newest {
			continue
		}
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		r.must(err)
		if bytes.Count(data, []byte(padding)) > l.batch {
			newest, path = number, filepath.Join(dir, entry.Name())
		}
	}
	return path
}

// harm flips a bit in a block, zeroes a page of it, cuts it short or removes it.
func (r *run) harm(path string, l *load, random *rand.Rand) {
	data, err := os.ReadFile(path)
	r.must(err)
	// The harm lies among the jobs that still wait, and before the last write, which may never have been acknowledged.
	at := len(data)
	for range 2*l.batch + 1 + random.IntN(l.capacity/2) {
		at = max(0, bytes.LastIndex(data[:at], []byte(padding)))
	}
	switch random.IntN(4) {
	case 0:
		data[at] ^= 1 << random.IntN(8)
	case 1:
		clear(data[at:min(at+4096, len(data))])
	case 2:
		data = data[:at]
	default:
		r.must(os.Remove(path))
		return
	}
	r.must(os.WriteFile(path, data, 0o600))
}

var (
	lostLine   = regexp.MustCompile(`(?m)^Lost: .*numbered \(seq\) (.*)\.$`)
	seqOrRange = regexp.MustCompile(`(\d+)(?: to (\d+))?`)
)

// namedJobs returns the jobs that a repair's report says may be lost.
func (r *run) namedJobs(report string) (named []history.Range) {
	for _, line := range lostLine.FindAllStringSubmatch(report, -1) {
		for _, found := range seqOrRange.FindAllStringSubmatch(line[1], -1) {
			var jobs history.Range
			_, err := fmt.Sscan(found[1]+" "+cmp.Or(found[2], found[1]), &jobs.First, &jobs.Last)
			r.must(err)
			named = append(named, jobs)
		}
	}
	return named
}
