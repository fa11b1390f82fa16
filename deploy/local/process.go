//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

const stopWithin = 30 * time.Second

type process struct {
	name, address, log string
	cmd                *exec.Cmd
	exited             chan struct{}
}

// start runs a program with the secrets and env as its whole environment.
func (c *cluster) start(name, address string, env []string, program string, args ...string) error {
	p := &process{name: name, address: address, log: filepath.Join(c.dir, name+".log"), cmd: exec.Command(program, args...), exited: make(chan struct{})}
	log, err := os.Create(p.log)
	if err != nil {
		return err
	}
	defer log.Close()
	p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = slices.Concat(c.secrets, env), log, log
	// In a group of its own it does not hear Ctrl-C, and can be stopped in its turn.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := p.cmd.Start(); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	c.processes = append(c.processes, p)
	go func() {
		_ = p.cmd.Wait() // its log says why
		close(p.exited)
		c.died <- p
	}()
	return nil
}

func (p *process) stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // fails if it has exited already
	defer time.AfterFunc(stopWithin, func() { _ = p.cmd.Process.Kill() }).Stop()
	<-p.exited
}
