//go:build linux

package chaos

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sluice/sluice/internal/wire"
)

// buildReleased builds the last release from git's history, if the upgrade is wanted and git has that commit.
func (r *rig) buildReleased() {
	if *only != "" && !slices.Contains(strings.Split(*only, ","), upgrade) {
		return
	}
	source := filepath.Join(r.dir, "released")
	r.must(os.Mkdir(source, 0o700))
	runIn := func(dir, program string, args ...string) error {
		cmd := exec.CommandContext(r.ctx, program, args...)
		cmd.Dir, cmd.Stderr = dir, os.Stderr
		return cmd.Run()
	}
	if *release == "" || runIn("../..", "git", "archive", "-o", filepath.Join(source, "source.tar"), *release) != nil {
		return
	}
	r.released = filepath.Join(r.dir, "sluice-released")
	r.must(runIn(source, "tar", "-xf", "source.tar"))
	r.must(runIn(source, "go", "build", "-o", r.released, "./cmd/sluice"))
	r.must(os.RemoveAll(source))
}

// timed is a queue that the upgrade brings. It needs version 2 of the frame, which the released build cannot read.
const timed = "timed"

// rollBackAndUpgrade replaces the nodes with the released build one at a time, and then with this one.
func rollBackAndUpgrade(r *run, _ string, random *rand.Rand) {
	usual := r.configuration(clusterShapes)
	replace := func(p *process, program, config string) {
		p.stop()
		p.args[0] = program
		r.write(p.name+".yaml", config)
		p.start()
		r.await(r.nodesWhole)
		r.await(r.flowing("hooks")) // under the released build, its failing keys hold up the others
	}
	for _, i := range random.Perm(len(r.nodes)) {
		replace(r.nodes[i], r.released, usual)
	}
	r.deleteStream(wire.Stream(wire.DefaultNamespace, timed)) // of an earlier upgrade

	for step, i := range random.Perm(len(r.nodes)) {
		p, last := r.nodes[i], step == len(r.nodes)-1
		replace(p, filepath.Join(*binaries, "sluice"), usual+"  "+timed+": {rate: 1/s, retry: {give_up_after: 1d}}")
		r.await(func() error {
			version, err := r.submitTimed(p)
			switch {
			case err != nil:
				return err
			case !last && version != 1:
				r.t.Fatalf("%s has a frame of version %d, while a released node is alive", timed, version)
			case last && version != 2:
				return fmt.Errorf("%s is still at version %d after the upgrade", timed, version)
			}
			return nil
		})
	}
}

// submitTimed submits a job, and returns the highest version of a frame in that queue's log.
func (r *run) submitTimed(through *process) (version byte, err error) {
	const versionAt = 3
	err = request(r.ctx, timeout, http.MethodPost, through.addr+"/v1/queues/"+timed+"/jobs", nil, nil)
	if err != nil {
		return 0, err
	}
	stream, err := r.stream(timed)
	if err != nil {
		return 0, err
	}
	state := stream.CachedInfo().State
	for seq := state.FirstSeq; seq <= state.LastSeq; seq++ {
		frame, err := stream.GetMsg(r.ctx, seq)
		if err != nil {
			return 0, err
		}
		version = max(version, frame.Data[versionAt])
	}
	return version, nil
}
