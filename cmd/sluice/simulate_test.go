package main

import (
	"encoding/xml"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

func TestSimulateAndTune(t *testing.T) {
	const requests = " requests.csv"
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("../../docs/examples")); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		command string
		code    int
		words   string
	}{
		{"simulate --limit api --key tenant --json" + requests, 0, `"requests": 516`},
		{"simulate --limit api --compare --chart a.svg" + requests, 0, "sliding_counter"},
		{"simulate --queue llm --cost prompt+completion --json --chart a.png" + requests, 0, `"accepted": 516`},
		{"simulate --limit api --key tennant" + requests, 1, `did you mean "tenant"?`},
		{"simulate --limit api absent.csv", 1, "absent.csv"},
		{"simulate" + requests, 2, "--limit or --queue"},
		{"simulate --queue llm --compare" + requests, 2, "--compare"},
		{"simulate --queue llm --speed 0" + requests, 2, "--speed"},
		{"tune --limit api --goal refuse<1%" + requests, 0, "The least rate"},
		{"tune --queue llm --vary capacity --goal p99<1ms --goal park<1" + requests, 1, "No capacity meets"},
		{"tune --limit api --goal fast" + requests, 2, "is not a goal"},
		{"tune --limit api --vary capacity --goal refuse<1%" + requests, 2, "rate, burst"},
		{"__complete simulate --queue l", 0, "llm\n"},
		{"__complete tune" + requests + " --key t", 0, "tenant\n"},
	} {
		cmd := sluicetest.Command(t, nil, strings.Fields(c.command)...)
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != c.code || !strings.Contains(string(output), c.words) {
			t.Errorf("%s: want exit code %d and %s, got %v:\n%s", c.command, c.code, c.words, err, output)
		}
	}
	raster, _ := os.ReadFile(filepath.Join(dir, "a.png"))
	if _, err := png.Decode(strings.NewReader(string(raster))); err != nil {
		t.Error(err)
	}
	drawing, _ := os.ReadFile(filepath.Join(dir, "a.svg"))
	var svg struct {
		Areas []struct{} `xml:"polygon"`
	}
	if err := xml.Unmarshal(drawing, &svg); err != nil || len(svg.Areas) != 5 {
		t.Errorf("the chart has %d areas, want one for each algorithm: %v", len(svg.Areas), err)
	}
}

func TestSimulatePrintsAnyKeySafely(t *testing.T) {
	cmd := sluicetest.Command(t, nil, "simulate", "--config", "../../docs/examples/sluice.yaml", "--limit", "api", "--key", "k")
	cmd.Stdin = strings.NewReader("time,k\n2026-03-14 10:00,b\n\x1b[2J,b\n" + strings.Repeat("2026-03-14 10:00,\x1b[2J\u202e\n", 50))
	output, err := cmd.CombinedOutput()
	text := string(output)
	if err != nil || strings.ContainsAny(text, "\x1b\u202e") || !strings.Contains(text, `"\x1b[2J\u202e"`) || !strings.Contains(text, "1 line cannot be read") {
		t.Errorf("%v: %q", err, text)
	}
}
