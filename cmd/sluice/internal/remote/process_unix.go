//go:build unix

package remote

import (
	"os/exec"
	"syscall"
)

// isolate gives a command a process group of its own. Ctrl-C then reaches only
// the worker, and stopping the command stops its children too.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
}

func killGroup(cmd *exec.Cmd) { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) } // usually none is left
