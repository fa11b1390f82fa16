// Package embedded runs a real nats-server in the process, on a data directory.
package embedded

import (
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/flood"
)

const (
	// startWithin is generous because the server checks its whole store after a crash.
	startWithin = 10 * time.Minute
	mendEvery   = time.Second
	// loadTries is how often the server is restarted for a stream that it fails to load.
	loadTries = 5
)

// Options say where the server keeps its data and where it listens.
type Options struct {
	Dir    string
	Listen netip.AddrPort // the zero value for nowhere; port 0 for any that is free
	// SyncEvery is the time between two fsyncs. Zero means on every write.
	SyncEvery time.Duration
	Logger    *slog.Logger

	// Gate says who may connect, and Namespace which subjects are Sluice's.
	Gate      *access.Gate
	Namespace string
	TLS       *tls.Config // if not nil, required of every client from outside

	// Connections bounds the clients from outside, and Floods slows those that flood. Both are optional.
	Connections *connections.Budget
	Floods      *flood.Meter
}

// A Server is safe for concurrent use.
type Server struct {
	opts     Options
	dir      *dataDir
	disk     *disk
	marks    *marks
	password string // of the connections from within the process

	markFailed atomic.Bool
	current    atomic.Pointer[instance]
	failed     chan struct{} // signalled when a write fails
	stop       chan struct{}
	mender     sync.WaitGroup
}

// An instance is one run of nats-server.
type instance struct {
	*server.Server
	log      *logAdapter
	porter   *porter
	unloaded map[string]bool // queues' streams that are on disk, and that it does not have
}

// Start locks the data directory and returns once the server takes connections.
func Start(opts Options) (*Server, error) {
	dir, err := openDataDir(opts.Dir)
	if err != nil {
		return nil, err
	}
	s := &Server{opts: opts, dir: dir, disk: newDisk(opts.Dir, opts.Logger), failed: make(chan struct{}, 1), stop: make(chan struct{})}
	s.password = rand.Text()
	if s.marks, err = openMarks(opts.Dir); err != nil {
		return nil, errors.Join(err, dir.close())
	}
	if err := s.start(); err != nil {
		return nil, errors.Join(err, s.marks.close(), dir.close())
	}
	if addr, ok := s.current.Load().Addr().(*net.TCPAddr); ok {
		s.opts.Listen = netip.AddrPortFrom(opts.Listen.Addr(), addr.AddrPort().Port()) // a restart keeps the port
	}
	s.mender.Go(s.mend)
	return s, nil
}

func (s *Server) start() error {
	logs, err := checkStore(s.opts.Dir, s.marks, s.opts.Logger)
	if err != nil {
		return fmt.Errorf("the embedded NATS server cannot start: %w", err)
	}
	p := &porter{Server: s, ready: make(chan struct{}), clients: make(map[uint64]*access.Token)}
	opts := &server.Options{
		CustomClientAuthentication: p, AuthTimeout: s.opts.authTimeout(),
		ServerName: "sluice", NoSigs: true, DontListen: true, // see Server.listen
		JetStream: true, StoreDir: s.opts.Dir, SyncAlways: s.opts.SyncEvery == 0, SyncInterval: s.opts.SyncEvery,
		// The default is a share of what was free at the start, and would stop a drain as well.
		JetStreamMaxStore: math.MaxInt64 / 4,
	}
	if s.opts.Listen.IsValid() {
		if opts.Host, opts.Port = s.opts.Listen.Addr().String(), int(s.opts.Listen.Port()); opts.Port == 0 {
			opts.Port = server.RANDOM_PORT
		}
	}
	srv, err := server.NewServer(opts)
	if err != nil {
		return fmt.Errorf("the embedded NATS server cannot start: %w", err)
	}
	log := &logAdapter{to: s.opts.Logger.With("from", "nats-server"), failed: s.failed}
	srv.SetLogger(log, false, false)
	srv.Start()
	var unloaded map[string]bool
	if p.srv = srv; log.fatal.Load() != nil || !srv.ReadyForConnections(startWithin) {
		err = log.startError()
	} else if err = p.setUp(); err == nil {
		unloaded, err = unloadedLogs(srv, logs)
	}
	if err == nil {
		err = s.listen(srv)
	}
	if err == nil {
		s.current.Store(&instance{Server: srv, log: log, porter: p, unloaded: unloaded})
	}
	close(p.ready)
	if err != nil {
		srv.Shutdown()
		srv.WaitForShutdown()
		return fmt.Errorf("the embedded NATS server cannot start: %w", err)
	}
	return nil
}

// mend restarts the server after a failed write, once the disk has room again:
// a stream that has failed to write refuses every later write of that run.
func (s *Server) mend() {
	for {
		select {
		case <-s.failed:
		case <-s.stop:
			return
		}
		for tries := 0; s.current.Load().log.writeError.Load() != nil || len(s.current.Load().unloaded) > 0 && tries < loadTries; {
			select {
			case <-time.After(mendEvery):
			case <-s.stop:
				return
			}
			if !s.disk.writable() {
				continue
			}
			s.opts.Logger.Info("restarting the embedded NATS server after a failed write")
			s.shutDown()
			if err := s.start(); err != nil {
				s.opts.Logger.Error("the restart failed, and will be tried again", "cause", err)
			} else {
				tries++
			}
		}
	}
}

func (s *Server) shutDown() {
	srv := s.current.Load()
	srv.Shutdown()
	srv.WaitForShutdown()
}

// Addr returns where the server listens, or the zero value for nowhere.
func (s *Server) Addr() netip.AddrPort { return s.opts.Listen }

// InProcessConn implements nats.InProcessConnProvider.
func (s *Server) InProcessConn() (net.Conn, error) { return s.current.Load().InProcessConn() }

// Accepting returns an error while the disk should take no new jobs. It is quick.
func (s *Server) Accepting() error {
	if err := s.disk.accepting(); err != nil {
		return err
	}
	if cause := s.current.Load().log.writeError.Load(); cause != nil {
		return fmt.Errorf("the data directory cannot be written: %s", *cause)
	}
	return nil
}

// Close stops the server and unlocks the data directory.
func (s *Server) Close() error {
	close(s.stop)
	s.mender.Wait()
	s.shutDown()
	return errors.Join(s.marks.close(), s.dir.close())
}
