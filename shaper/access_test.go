package shaper

import (
	"errors"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/natsapi"
	"github.com/sluice/sluice/shaper/internal/service"
)

// tokensNamed returns tokens whose names are their secrets.
func tokensNamed(roles access.Roles, names ...string) (tokens []access.Token) {
	for _, name := range names {
		secret, _ := access.ParseSecret(name)
		tokens = append(tokens, access.Token{Name: name, Secret: secret, Roles: roles})
	}
	return tokens
}

func TestBeyondLoopbackThereMustBeTokensOrLeave(t *testing.T) {
	exposed, logger := &parsed{nats: netip.MustParseAddrPort("0.0.0.0:4222")}, slog.New(slog.DiscardHandler) // nothing listens
	if _, err := newWarden(&Settings{}, exposed, nil, logger); err == nil || !strings.HasPrefix(err.Error(), "SLUICE_NATS_ADDR") {
		t.Errorf("with neither: %v", err)
	}
	if _, err := newWarden(&Settings{AllowAnonymous: true}, exposed, nil, logger); err != nil {
		t.Errorf("with leave: %v", err)
	}
	w, err := newWarden(&Settings{}, exposed, tokensNamed(access.Read, "a"), logger)
	if err != nil {
		t.Fatal(err)
	}
	if w.setTokens(nil) == nil || w.gate.Find("a") == nil || w.gate.Open() {
		t.Error("the last token could be taken away")
	}
}

func TestTokensAreReplacedUnderConnectedClients(t *testing.T) {
	const patience = time.Minute
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, logger := &Settings{DataDir: t.TempDir(), Namespace: "sluice"}, slog.New(slog.DiscardHandler)
	p := &parsed{nats: netip.MustParseAddrPort("127.0.0.1:0")}
	w, err := newWarden(s, p, nil, logger)
	check(err)
	b, err := openBroker(s, p, w.gate, logger)
	check(err)
	defer func() { check(b.close()) }()
	subjects, err := natsapi.Start(b.api.Conn, b.intake.Conn, s.Namespace, service.New(), w.permit(b), logger, prometheus.NewRegistry())
	check(err)
	defer subjects.Close()
	check(errors.Join(b.api.Flush(), w.serveNATS(b, subjects)))
	defer w.closeNATS()

	connect := func(secret string) *nats.Conn {
		t.Helper()
		nc, err := nats.Connect(b.where, nats.Token(secret), nats.NoReconnect())
		check(err)
		t.Cleanup(nc.Close)
		return nc
	}
	served := func(nc *nats.Conn) bool {
		reply, err := nc.Request("sluice.submit.q", nil, patience)
		return err == nil && strings.Contains(string(reply.Data), "unknown_queue")
	}
	replace := func(tokens []access.Token, evicted ...*nats.Conn) {
		t.Helper()
		var closed []chan nats.Status
		for _, nc := range evicted {
			if !served(nc) {
				t.Fatal("a client is not served to begin with")
			}
			closed = append(closed, nc.StatusChanged(nats.CLOSED))
		}
		check(w.setTokens(tokens))
		for _, c := range closed {
			select {
			case <-c:
			case <-time.After(patience):
				t.Fatal("a client stays connected")
			}
		}
	}
	replace(tokensNamed(access.Submit, "kept", "changed", "removed"), connect(""))
	kept := connect("kept")
	replace(append(tokensNamed(access.Admin, "added", "changed"), tokensNamed(access.Submit, "kept")...), connect("changed"), connect("removed"))
	if _, err := nats.Connect(b.where, nats.Token("removed")); !errors.Is(err, nats.ErrAuthorization) {
		t.Errorf("a removed token gets %v", err)
	}
	if replace(nil, kept, connect("changed"), connect("added")); !served(connect("")) || len(w.desks) != 0 {
		t.Errorf("with no tokens again, a client is not served, or %d connections are left", len(w.desks))
	}
}
