package sluicetest

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Need returns the path of an outside program. Without it the test is skipped, or
// fails if CI is true. A new program also goes in .ci/install and .ci/skipped.
func Need(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/" + program) // which only root has on the PATH
	}
	if err != nil {
		lack(t, program+" on the PATH")
	}
	return path
}

// NeedNode is [Need] for node, and for the modules of the package in dir.
func NeedNode(t testing.TB, dir string) string {
	t.Helper()
	if _, err := os.Stat(filepath.Join(dir, "node_modules")); err != nil {
		lack(t, "`npm ci` in "+dir)
	}
	return Need(t, "node")
}

// Long skips a test under -short, with which CI runs the tests a second time for the race detector.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test is long")
	}
}

func lack(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("this test needs %s, and CI is true", what)
	}
	t.Skipf("this test needs %s", what)
}
