package remote

import (
	"os/exec"
	"syscall"
)

// isolate keeps Ctrl-C from a command, so that it reaches only the worker.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

// killGroup has nothing to do: Windows ends a command, and has no signal for its children.
func killGroup(*exec.Cmd) {}
