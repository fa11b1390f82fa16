package shaper

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/embedded"
	"github.com/sluice/sluice/shaper/internal/natsapi"
)

// A warden keeps a node's listeners to its tokens. Call its methods from one goroutine at a time.
type warden struct {
	gate   *access.Gate
	logger *slog.Logger
	// exposed names the settings that listen beyond loopback.
	exposed                   []string
	allowAnonymous, encrypted bool

	// Set by serveNATS.
	broker   *broker
	subjects *natsapi.API
	desks    map[*access.Token]desk
}

// A desk answers the clients of one token, in their account of the embedded server.
type desk struct {
	link     *link
	subjects *natsapi.API
}

func newWarden(s *Settings, p *parsed, tokens []access.Token, logger *slog.Logger) (*warden, error) {
	w := &warden{gate: new(access.Gate), logger: logger, allowAnonymous: s.AllowAnonymous, encrypted: p.cert != nil, desks: make(map[*access.Token]desk)}
	for name, addr := range map[string]netip.AddrPort{"SLUICE_HTTP_ADDR": p.http, "SLUICE_NATS_ADDR": p.nats} {
		if addr.IsValid() && !addr.Addr().IsLoopback() {
			w.exposed = append(w.exposed, name)
		}
	}
	slices.Sort(w.exposed)
	own, _, _ := net.SplitHostPort(s.HTTPAddr) // checked with the settings
	w.gate.Hosts = append([]string{strings.ToLower(own)}, p.hosts...)
	return w, w.setTokens(tokens)
}

// checkTokens refuses tokens that setTokens would.
func (w *warden) checkTokens(tokens []access.Token) error {
	if len(tokens) > 0 || w.exposed == nil || w.allowAnonymous {
		return nil
	}
	return fmt.Errorf("%s: with no tokens in the configuration, anyone beyond loopback could take and purge jobs: "+
		"add tokens, listen on 127.0.0.1, or set SLUICE_ALLOW_ANONYMOUS=true", strings.Join(w.exposed, ", "))
}

// setTokens puts the tokens in force on every listener, and disconnects the
// NATS clients of those that are gone or changed.
func (w *warden) setTokens(tokens []access.Token) error {
	if err := w.checkTokens(tokens); err != nil {
		return err
	}
	for _, token := range tokens {
		if token.Secret.Weak {
			w.logger.Warn("a token's secret is short enough to be guessed; make one with openssl rand -hex 24", "token", token.Name)
		}
	}
	if exposed := strings.Join(w.exposed, ","); exposed != "" && len(tokens) == 0 {
		w.logger.Warn("there are no tokens, so whoever can reach this node may do anything", "beyond_loopback", exposed)
	} else if exposed != "" && !w.encrypted {
		w.logger.Warn("without SLUICE_TLS_CERT, tokens cross the network in the clear unless something else encrypts it", "beyond_loopback", exposed)
	}
	w.gate.Replace(tokens)
	return w.staffDesks()
}

// permit is for the broker's own connection. An external NATS has its own say in who reaches that.
func (w *warden) permit(b *broker) natsapi.Permit {
	return func(string, string) bool { return b.server == nil || w.gate.Open() }
}

// serveNATS extends subjects to the clients of each token. Follow it with closeNATS, also if it fails.
func (w *warden) serveNATS(b *broker, subjects *natsapi.API) error {
	w.broker, w.subjects = b, subjects
	return w.staffDesks()
}

func (w *warden) staffDesks() error {
	if w.broker == nil || w.broker.server == nil || !w.broker.server.Addr().IsValid() {
		return nil
	}
	w.broker.server.Evict()
	for token, d := range w.desks {
		if !w.gate.Holds(token) {
			d.subjects.Abandon()
			d.link.Close()
			delete(w.desks, token)
		}
	}
	for _, token := range w.gate.Tokens() {
		if _, staffed := w.desks[token]; staffed || !token.Can(access.Submit|access.Consume|access.Check) {
			continue
		}
		l, err := dial("", "sluice requests", w.logger.With("token", token.Name), w.broker.server.Into(embedded.AccountOf(token)))
		if err != nil {
			return err
		}
		subjects, err := w.subjects.Also(l.Conn, token.CanSend)
		w.desks[token] = desk{l, subjects}
		if err := errors.Join(err, l.Flush()); err != nil {
			return err
		}
	}
	return nil
}

// closeNATS answers the requests that have arrived. The service must be draining.
func (w *warden) closeNATS() {
	for _, d := range w.desks {
		d.subjects.Close()
		d.link.Close()
	}
	clear(w.desks)
}
