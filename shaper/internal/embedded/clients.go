package embedded

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"reflect"
	"regexp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/flood"
)

// handshakeWithin is nats-server's own time for a TLS handshake.
const handshakeWithin = 2 * time.Second

// authTimeout returns the seconds that a client has to say who it is. They include its handshake.
func (o *Options) authTimeout() float64 {
	if o.TLS == nil {
		return server.AUTH_TIMEOUT.Seconds()
	}
	return (server.AUTH_TIMEOUT + handshakeWithin).Seconds()
}

// listen opens the port of a server that was started with DontListen and without TLS.
//
// nats-server's own listener would not do. It accepts any number of connections,
// reads each as fast as it can, and counts the node's own against its max_connections.
func (s *Server) listen(srv *server.Server) error {
	if !s.opts.Listen.IsValid() {
		return nil
	}
	config := net.ListenConfig{KeepAlive: -1} // NATS has pings of its own
	tcp, err := config.Listen(context.Background(), "tcp", s.opts.Listen.String())
	if err != nil {
		return fmt.Errorf("%w; set SLUICE_NATS_ADDR to another address or to off, or SLUICE_NATS_URL to use the NATS that is there", err)
	}
	budget := s.opts.Connections
	if budget == nil {
		budget = connections.New(connections.Options{Logger: s.opts.Logger})
	}
	err = serveOn(srv, &clientListener{
		Listener: budget.Listen(tcp, connections.NATS, connections.ListenOptions{}),
		floods:   cmp.Or(s.opts.Floods, flood.NewMeter(s.opts.Namespace)), tls: s.opts.TLS, logger: s.opts.Logger,
	})
	if err != nil {
		return errors.Join(err, tcp.Close())
	}
	return nil
}

// serveOn has the server accept its clients from a listener, which it closes when it stops.
//
// AcceptLoop uses the listener that the server already has, but no option sets one,
// so the field is set here. Should a later nats-server lack it, no node starts and every test fails.
func serveOn(srv *server.Server, listener net.Listener) error {
	field := reflect.ValueOf(srv).Elem().FieldByName("listener")
	if !field.IsValid() || field.Type() != reflect.TypeFor[net.Listener]() {
		return errors.New("this version of nats-server cannot be given a listener")
	}
	*(*net.Listener)(field.Addr().UnsafePointer()) = listener
	srv.AcceptLoop(make(chan struct{})) // which starts the loop, and returns
	return nil
}

type clientListener struct {
	*connections.Listener
	floods *flood.Meter
	tls    *tls.Config
	logger *slog.Logger
}

func (l *clientListener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	conn := accepted.(*connections.Conn)
	if l.tls == nil {
		return &plainClient{conn.Socket().(*net.TCPConn), client{conn: conn, in: l.floods.Slow(conn), out: conn}}, nil
	}
	secure := tls.Server(conn, l.tls)
	return &tlsClient{Conn: secure, client: client{conn: conn, in: l.floods.Slow(secure), out: secure}, logger: l.logger}, nil
}

// A client is what the connections with and without TLS have in common.
type client struct {
	conn  *connections.Conn
	in    io.Reader
	out   io.Writer
	begun bool
}

// read takes the client's first words for a request that lasts as long as the
// connection, since a subscriber may be quiet and still not idle.
func (c *client) read(p []byte) (int, error) {
	n, err := c.in.Read(p)
	if c.begun || n == 0 {
		return n, err
	}
	c.begun = true
	refused := c.conn.Begin()
	if refused == nil {
		return n, err
	}
	defer c.conn.End()
	if refusal, ok := errors.AsType[*queue.Error](refused); ok {
		// The first words are those of nats-server. The connection ends whether or not they arrive.
		_, _ = fmt.Fprintf(c.out, "-ERR 'maximum connections exceeded: %s'\r\n", refusal.Detail)
	}
	return 0, io.EOF
}

// A plainClient is written to as the socket itself, which takes several buffers in one system call.
type plainClient struct {
	*net.TCPConn
	client client
}

func (c *plainClient) Read(p []byte) (int, error) { return c.client.read(p) }
func (c *plainClient) Close() error               { return c.client.conn.Close() }

// A tlsClient has TLS outside nats-server, as a flood could not be told from its
// encrypted bytes. NATS sends an INFO in the clear, and all else after the handshake,
// with a second INFO when the client has connected. Both must say that TLS is required.
type tlsClient struct {
	*tls.Conn
	client client
	logger *slog.Logger

	greeted, secure atomic.Bool
	connected       atomic.Bool // the second INFO, or a message, has been sent; nothing is changed from then on
}

var (
	onlyPings = regexp.MustCompile(`^(?:(?:PING|PONG|\+OK)\r\n)*`)
	infoStart = []byte("INFO {")
)

func (c *tlsClient) Write(p []byte) (int, error) {
	var out io.Writer = c.Conn
	switch {
	case c.connected.Load():
		return out.Write(p)
	case c.secure.Load():
	case !c.greeted.Load() && bytes.HasPrefix(p, infoStart):
		c.greeted.Store(true)
		out = c.client.conn
	default:
		return 0, errors.New("the client has not made its TLS handshake")
	}
	text, pings := p, len(onlyPings.Find(p))
	c.connected.Store(pings < len(p) && c.secure.Load())
	if bytes.HasPrefix(p[pings:], infoStart) {
		at := pings + len(infoStart)
		text = slices.Concat(p[:at], []byte(`"tls_required":true,`), p[at:])
	}
	_, err := out.Write(text)
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (c *tlsClient) Read(p []byte) (int, error) {
	if !c.secure.Load() {
		err := c.handshake()
		if err != nil {
			return 0, err
		}
	}
	return c.client.read(p)
}

func (c *tlsClient) handshake() error {
	ctx, cancel := context.WithTimeout(context.Background(), handshakeWithin)
	defer cancel()
	err := c.HandshakeContext(ctx)
	if err != nil && !errors.Is(err, net.ErrClosed) {
		c.logger.Warn("a NATS client failed its TLS handshake", "client", c.RemoteAddr().String(), "cause", err)
	}
	c.secure.Store(err == nil)
	return err
}

// Close does not wait, as nats-server may hold a lock and TLS has a last message to send.
func (c *tlsClient) Close() error {
	go c.Conn.Close()
	return nil
}
