package shaper

import (
	"context"
	"os"
	"path/filepath"
	"testing"
)

func TestEmptySettingsTakeTheirDefaultsAndNothingFromTheEnvironment(t *testing.T) {
	t.Setenv("SLUICE_NAMESPACE", "shop")
	t.Setenv("SLUICE_NODE_NAME", "a")
	s := Settings{Fsync: "1s"}
	if err := s.fillDefaults(); err != nil || s.Fsync != "1s" || s.Namespace != "sluice" || s.NodeName != "" || s.DataDir != "./data" {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestServeNeedsNeitherEverySettingNorALogger(t *testing.T) {
	dir := t.TempDir()
	s := Settings{Config: filepath.Join(dir, "sluice.yaml"), DataDir: dir, HTTPAddr: "127.0.0.1:0", NATSAddr: "off", LogLevel: "error"}
	if err := os.WriteFile(s.Config, []byte("limits: {api: {rate: 1/s}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Serve(ctx, s, nil); err != nil {
		t.Error(err)
	}
}
