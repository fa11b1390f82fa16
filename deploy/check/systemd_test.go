package check

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

func TestTheUnit(t *testing.T) {
	unit, env := read(t, "../sluice.service"), make(map[string]string)
	for line := range strings.Lines(unit) {
		if setting, ok := strings.CutPrefix(strings.TrimSpace(line), "Environment="); ok {
			name, value, _ := strings.Cut(setting, "=")
			env[name] = value
		}
	}
	n := serve(t, container{env: env, files: map[string]string{"/etc/sluice/sluice.yaml": read(t, "../sluice.yaml")}})
	n.Do("POST /v1/queues/orders/jobs", "").Want(http.StatusAccepted)

	sluicetest.Need(t, "systemd-analyze")
	path := filepath.Join(t.TempDir(), "sluice.service")
	if err := os.WriteFile(path, []byte(strings.Replace(unit, "/usr/local/bin/sluice", sluicetest.Command(t, nil).Path, 1)), 0o644); err != nil {
		t.Fatal(err)
	}
	// An unknown directive is only a warning, and leaves the exit code at 0.
	if said, err := exec.Command("systemd-analyze", "verify", path).CombinedOutput(); err != nil || strings.Contains(string(said), "sluice.service") {
		t.Errorf("systemd-analyze verify: %v: %s", err, said)
	}
}
