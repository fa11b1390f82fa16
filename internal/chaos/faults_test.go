//go:build linux

package chaos

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A fault breaks something and mends it. Its target is a queue of the cluster.
type fault struct {
	name   string
	inject func(r *run, target string, random *rand.Rand)
}

// These faults need what not every machine has.
const fullDisk, upgrade = "full-disk", "upgrade"

var faults = []fault{
	{"kill-owner", func(r *run, target string, _ *rand.Rand) { r.outlive(r.nodes[r.owner(target)]) }},
	{"freeze-owner", func(r *run, target string, _ *rand.Rand) {
		thaw := freeze(r.nodes[r.owner(target)])
		r.await(r.flowing())
		thaw()
	}},
	// It wakes before, or just as, the others give up on it.
	{"pause-owner", func(r *run, target string, random *rand.Rand) {
		thaw := freeze(r.nodes[r.owner(target)])
		r.sleep(time.Duration(200+random.IntN(3600)) * time.Millisecond)
		thaw()
	}},
	{"cut-off-owner", func(r *run, target string, random *rand.Rand) {
		cut := []func(*proxy) func(){(*proxy).stall, (*proxy).sever}[random.IntN(2)]
		defer cut(r.proxies[r.owner(target)])()
		r.await(r.flowing())
	}},
	{"kill-leader", func(r *run, target string, _ *rand.Rand) { r.outlive(r.nats[r.leader(target)]) }},
	{"freeze-leader", func(r *run, target string, _ *rand.Rand) {
		thaw := freeze(r.nats[r.leader(target)])
		r.await(r.flowing())
		thaw()
	}},
	{"kill-owner-and-leader", func(r *run, target string, _ *rand.Rand) {
		r.outlive(r.nodes[r.owner(target)], r.nats[r.leader(target)])
	}},
	{"kill-redis-master", func(r *run, _ string, _ *rand.Rand) {
		master, replica := r.redisPair()
		r.checks.turn(true)
		kill(master)
		r.await(r.flowing(), r.checks.decidedSince(r.now()))
		r.startRedis(master, replica)
		r.await(r.redisWhole)
		r.checks.turn(false)
	}},
	{"kill-everything", func(r *run, _ string, random *rand.Rand) {
		master, replica := r.redisPair()
		r.checks.turn(true)
		kill(r.processes...)
		r.startRedis(master, nil)
		r.startRedis(replica, master)
		rest := slices.Concat(r.sentinels, r.nats, r.nodes, r.lone.nodes)
		for _, i := range random.Perm(len(rest)) {
			rest[i].start()
		}
		r.await(r.redisWhole)
		r.checks.turn(false)
	}},
	{"rolling-restart", func(r *run, _ string, random *rand.Rand) {
		for _, i := range random.Perm(3) {
			r.nodes[i].stop()
			r.nodes[i].start()
			r.await(r.nodesWhole)
		}
	}},
	{fullDisk, fillDisks},
	{"failing-keys", swapFailingKeys},
	{"damaged-store", damageStore},
	{"no-descriptors", takeDescriptors},
	{"full-quota", fillQuota},
	{"taken-quota", takeQuota},
	{upgrade, rollBackAndUpgrade},
}

func freeze(p *process) (thaw func()) {
	p.signal(syscall.SIGSTOP)
	return func() { p.signal(syscall.SIGCONT) }
}

// outlive kills the processes, and starts them again once the rest do without them.
func (r *run) outlive(processes ...*process) {
	kill(processes...)
	r.await(r.flowing())
	for _, p := range processes {
		p.start()
	}
}

func (r *rig) redisPair() (master, replica *process) {
	r.await(func() (err error) {
		master, _, err = r.master()
		return err
	})
	return master, r.redis[1-slices.Index(r.redis, master)]
}

// fillDisks leaves no room for two seconds on the disk of the stream's leader, or on all three.
// A NATS server that has failed to write stays out of service, so it is then restarted.
func fillDisks(r *run, target string, random *rand.Rand) {
	servers := []int{0, 1, 2}
	if random.IntN(2) == 0 {
		servers = []int{r.leader(target)}
	}
	for _, i := range servers {
		r.must(fill(filepath.Join(r.disks[i], "hog")))
	}
	r.sleep(2 * time.Second)
	for _, i := range servers {
		r.must(os.Remove(filepath.Join(r.disks[i], "hog")))
		kill(r.nats[i])
	}
	for _, i := range servers {
		r.nats[i].start()
	}
}

func fill(path string) error {
	hog, err := os.Create(path)
	if err != nil {
		return err
	}
	defer hog.Close()
	for block := make([]byte, 1<<20); err == nil; {
		_, err = hog.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("filling the disk: %w", err)
	}
	return nil
}

// takeDescriptors lets the queue's owner and the lone node open no file or socket for three seconds.
// The lone node meanwhile gets enough large jobs to need new files, and must read old ones.
func takeDescriptors(r *run, target string, random *rand.Rand) {
	spill := r.load("spill")
	spill.producing.Store(true)
	r.sleep(about(random, time.Second))
	spill.consuming.Store(true)
	var restores []func()
	for _, p := range []*process{r.nodes[r.owner(target)], r.lone.nodes[0]} {
		var usual unix.Rlimit
		pid := p.cmd.Process.Pid
		r.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &usual))
		r.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: usual.Max}, nil))
		restores = append(restores, func() { r.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, &usual, nil)) })
	}
	r.sleep(3 * time.Second)
	for _, restore := range restores {
		restore()
	}
	r.await(r.flowing())
	r.drain(spill)
}

// drain empties a bulky queue, and turns its clients off.
func (r *run) drain(l *load) {
	l.producing.Store(false)
	l.consuming.Store(true)
	r.await(l.drained)
	l.consuming.Store(false)
}
