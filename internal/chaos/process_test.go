//go:build linux

package chaos

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A process is a program that keeps its arguments and its log from one start to the next.
type process struct {
	r         *rig
	name      string
	addr      string
	args, env []string

	cmd    *exec.Cmd // nil while it is down
	exited chan struct{}
}

func (r *rig) process(name, addr string, args ...string) *process {
	p := &process{r: r, name: name, addr: addr, args: args}
	r.processes = append(r.processes, p)
	return p
}

func (p *process) logPath() string { return filepath.Join(p.r.dir, p.name+".log") }

// command returns the program with other arguments, and with the process's settings.
func (p *process) command(args ...string) *exec.Cmd {
	cmd := exec.Command(p.args[0], args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SLUICE_") }), p.env...)
	return cmd
}

func (p *process) start() {
	log, err := os.OpenFile(p.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	p.r.must(err)
	defer log.Close()
	fmt.Fprintf(log, "--- started at %.3f s\n", p.r.now().Seconds())
	cmd, exited := p.command(p.args[1:]...), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	p.r.must(cmd.Start())
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
		close(exited)
	}()
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // fails only once it has exited

// kill ends the processes at the same moment.
func kill(processes ...*process) {
	processes = slices.DeleteFunc(slices.Clone(processes), func(p *process) bool { return p.cmd == nil })
	for _, p := range processes {
		p.signal(syscall.SIGKILL)
	}
	for _, p := range processes {
		p.reap()
	}
}

// stop ends the process in good order, and fails the run unless it exits cleanly.
func (p *process) stop() {
	p.signal(syscall.SIGTERM)
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.r.t.Fatalf("%s did not exit after SIGTERM", p.name)
	}
	code := p.reap()
	if code != 0 {
		p.r.t.Errorf("after SIGTERM %s exited with %d", p.name, code)
	}
}

func (p *process) reap() (code int) {
	<-p.exited
	state := p.cmd.ProcessState
	p.cmd, p.r.spent = nil, p.r.spent+state.UserTime()+state.SystemTime()
	return state.ExitCode()
}

// crashed reports whether the process has ended without being told to.
func (p *process) crashed() bool {
	select {
	case <-p.exited:
		return p.cmd != nil
	default:
		return false
	}
}
