// Package certificate serves a TLS certificate from files that may be replaced.
package certificate

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// lookEvery is the least time between two readings of the files.
const lookEvery = time.Second

// files are read at handshakes and compared by content. Unlike a watch, that
// sees every way of replacing them: in place, by a rename, or by a swapped link.
type files struct {
	certPath, keyPath string
	logger            *slog.Logger
	current           atomic.Pointer[tls.Certificate]

	mu        sync.Mutex
	looked    time.Time
	cert, key []byte // of current
	said      string // the last failure that was logged
}

// Config returns a server's configuration that presents the pair of PEM files.
// While they cannot be read or do not match, it presents the last good pair.
// If neither file is named, it returns nil.
func Config(certPath, keyPath string, logger *slog.Logger) (*tls.Config, error) {
	if certPath == "" && keyPath == "" {
		return nil, nil
	}
	if certPath == "" || keyPath == "" {
		return nil, errors.New("set both for TLS, or neither; they may name the same file")
	}
	f := &files{certPath: certPath, keyPath: keyPath, logger: logger}
	if _, err := f.load(); err != nil {
		return nil, fmt.Errorf("must name a certificate and its unencrypted key, in PEM: %w", err)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: f.get}, nil
}

// Web adds TLS to the listener of an HTTP server, unless config is nil.
func Web(listener net.Listener, config *tls.Config) net.Listener {
	if config == nil {
		return listener
	}
	config = config.Clone()
	config.NextProtos = []string{"h2", "http/1.1"}
	return tls.NewListener(listener, config)
}

func (f *files) load() (changed bool, err error) {
	f.looked = time.Now()
	cert, certErr := os.ReadFile(f.certPath)
	key, keyErr := os.ReadFile(f.keyPath)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return false, err
	}
	if f.current.Load() != nil && bytes.Equal(cert, f.cert) && bytes.Equal(key, f.key) {
		return false, nil
	}
	mark := []byte("\ufeff") // which some editors put first, and PEM does not allow
	pair, err := tls.X509KeyPair(bytes.TrimPrefix(cert, mark), bytes.TrimPrefix(key, mark))
	if err != nil {
		return false, err
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		f.logger.Warn("the TLS certificate has expired", "file", f.certPath, "expired", pair.Leaf.NotAfter)
	}
	f.cert, f.key = cert, key
	f.current.Store(&pair)
	return true, nil
}

func (f *files) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if f.mu.TryLock() { // a slow disk holds up one handshake, not all
		defer f.mu.Unlock()
		if time.Since(f.looked) >= lookEvery {
			f.reload()
		}
	}
	return f.current.Load(), nil
}

func (f *files) reload() {
	changed, err := f.load()
	switch {
	case err == nil:
		if f.said = ""; changed {
			f.logger.Info("loaded a new TLS certificate", "file", f.certPath, "expires", f.current.Load().Leaf.NotAfter)
		}
	case err.Error() != f.said:
		f.said = err.Error()
		f.logger.Warn("the TLS certificate's files cannot be used, so the last good pair stays", "file", f.certPath, "cause", err)
	}
}
