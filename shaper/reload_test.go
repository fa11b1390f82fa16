package shaper

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/config"
)

// Nothing listens here: the warden is only told that the node is exposed.
func TestAReloadDoesNotOpenAnExposedNode(t *testing.T) {
	logger, tokens := slog.New(slog.DiscardHandler), tokensNamed(access.Read, "a")
	w, err := newWarden(&Settings{}, &parsed{http: netip.AddrPortFrom(netip.IPv4Unspecified(), 8080)}, tokens, logger)
	if err != nil {
		t.Fatal(err)
	}
	a := &assembly{warden: w, nats: &broker{api: &link{Conn: new(nats.Conn)}}, front: new(front)}
	if err := a.prepare(&config.File{Tokens: tokens}); err != nil {
		t.Errorf("with a token: %v", err)
	}
	if err := a.prepare(new(config.File)); err == nil || !strings.Contains(err.Error(), "SLUICE_HTTP_ADDR: with no tokens") || w.gate.Open() {
		t.Errorf("without: got %v, and the gate is open: %v", err, w.gate.Open())
	}
}
