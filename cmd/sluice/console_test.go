package main

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

const (
	consoleRules = `
queues:
  orders: {rate: 20/s, capacity: 1000, overflow: park}
  mail: {rate: 1000/s, lease: 1h, max_in_flight: 3}
limits:
  api: {rate: 2/h}
  trial: {rate: 1/h, mode: shadow}
`
	consoleTokens = `
tokens:
  - {name: ops, secret: admin-0123456789abcdef, can: [admin]}
  - {name: viewer, secret: read-0123456789abcdef, can: [read]}
  - {name: postman, secret: mail-0123456789abcdef, can: [admin], queues: [mail]}
  - {name: sender, secret: submit-0123456789abcdef, can: [submit]}
`
)

func TestTheConsolesFilesNeedNoToken(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, consoleRules+consoleTokens)
	for path, kind := range map[string]string{"/": "text/html", "/console/app.js": "text/javascript", "/console/style.css": "text/css"} {
		h := n.Do("GET "+path, "").Want(http.StatusOK).Header
		if policy := h.Get("Content-Security-Policy"); !strings.HasPrefix(h.Get("Content-Type"), kind) ||
			!strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s has the headers %v", path, h)
		}
		n.Do("GET "+path, "", "If-None-Match: "+h.Get("ETag")).Want(http.StatusNotModified)
	}
	n.Do("GET /console/missing.js", "").Want(http.StatusNotFound)
	n.Do("GET /v1/token", "").Want(http.StatusUnauthorized)
}

// The steps are in testdata/console/console.js. It asks for the node to be
// killed or started by printing a line, and goes on once it is answered.
func TestTheConsoleInABrowser(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	node, chromium := sluicetest.NeedNode(t, "testdata/console"), sluicetest.Need(t, "chromium")
	n := sluicetest.Start(t, consoleRules)
	ctx, cancel := context.WithTimeout(t.Context(), 5*sluicetest.Patience)
	defer cancel()
	script := exec.CommandContext(ctx, node, "testdata/console/console.js", n.URL, chromium)
	script.Stderr = t.Output()
	answers, requests := must(script.StdinPipe())(t), bufio.NewScanner(must(script.StdoutPipe())(t))
	if err := script.Start(); err != nil {
		t.Fatal(err)
	}
	for requests.Scan() {
		switch requests.Text() {
		case "kill":
			n.Kill()
		case "start":
			n.Start()
		case "start with tokens":
			n.Configure(consoleRules + consoleTokens)
			n.Start()
		default:
			t.Errorf("the script asks for %q", requests.Text())
		}
		_, _ = fmt.Fprintln(answers) // Wait reports a script that has gone
	}
	if err := script.Wait(); err != nil {
		t.Fatal(err)
	}
}
