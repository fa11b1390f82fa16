package shaper

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wake"
)

var errNATSDown = errors.New("NATS cannot be reached")

// A link is a NATS connection that never gives up, and buffers nothing while it is down.
type link struct {
	*nats.Conn
	// up is kept apart because Conn.IsConnected waits for a write that is stuck.
	up        atomic.Bool
	connected chan struct{}         // closed on the first connection
	landed    chan struct{}         // signalled on each
	unfit     atomic.Pointer[error] // why the server that it is on cannot be used
	once      sync.Once
	said      atomic.Pointer[string] // the last failure to connect that was logged
}

// dial returns at once, connected or not. logger hears of every change.
func dial(servers, name string, logger *slog.Logger, more ...nats.Option) (*link, error) {
	l := &link{connected: make(chan struct{}), landed: make(chan struct{}, 1)}
	onConnect := func(*nats.Conn) {
		l.up.Store(true)
		l.once.Do(func() { close(l.connected) })
		wake.Nudge(l.landed)
		if l.said.Swap(nil) != nil {
			logger.Info("connected to NATS")
		}
	}
	onFailure := func(_ *nats.Conn, err error) {
		if err == nil {
			return // closed on purpose
		}
		if old := l.said.Swap(new(err.Error())); old == nil || *old != err.Error() {
			logger.Warn("waiting for NATS", "cause", err)
		}
	}
	var err error
	l.Conn, err = nats.Connect(servers, append([]nats.Option{
		nats.Name(name), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(200 * time.Millisecond), nats.ReconnectBufSize(-1), nats.NoCallbacksAfterClientClose(),
		// A frozen server is noticed within about six seconds.
		nats.FlusherTimeout(3 * time.Second), nats.PingInterval(1500 * time.Millisecond), nats.MaxPingsOutstanding(3),
		nats.ConnectHandler(onConnect), nats.ReconnectHandler(onConnect), nats.ReconnectErrHandler(onFailure),
		nats.DisconnectErrHandler(func(conn *nats.Conn, err error) {
			l.up.Store(false)
			onFailure(conn, err)
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			logger.Warn("NATS reports an error", "cause", err)
		}),
	}, more...)...)
	return l, err
}

func (l *link) ready() error {
	if unfit := l.unfit.Load(); unfit != nil {
		return *unfit
	}
	if !l.up.Load() {
		return errNATSDown
	}
	return nil
}

// natsHosts returns the hosts in a list of NATS URLs, and nothing of the credentials.
func natsHosts(servers string) ([]string, error) {
	var hosts []string
	for server := range strings.SplitSeq(servers, ",") {
		if server = strings.TrimSpace(server); server == "" {
			continue
		}
		if !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
			return nil, fmt.Errorf("entry %d is not a URL such as nats://127.0.0.1:4222; percent-encode a password", len(hosts)+1)
		}
		hosts = append(hosts, u.Host)
	}
	if hosts == nil {
		return nil, errors.New("it names no server")
	}
	return hosts, nil
}

func checkNATSURL(servers string) error {
	_, err := natsHosts(servers)
	return err
}
