package redisstore

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// tlsFiles are the certificates that a URL names. They are read for each new
// connection, so that renewed ones are used without a restart.
type tlsFiles struct {
	serverName string
	caPath     *string // nil for the system's authorities
	certPath   *string // nil for no client certificate
	keyPath    string

	mu    sync.Mutex
	roots *x509.CertPool    // the last that could be read
	pairs []tls.Certificate // likewise
}

// read returns a configuration even after an error, with what was last good in
// place of what cannot be used. The error follows the words "the Redis URL".
func (f *tlsFiles) read() (*tls.Config, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	rootsErr, pairErr := f.readRoots(), f.readPair()
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: f.serverName, RootCAs: f.roots, Certificates: f.pairs}
	if rootsErr != nil {
		return config, rootsErr
	}
	return config, pairErr
}

func (f *tlsFiles) readRoots() error {
	if f.caPath == nil {
		return nil
	}
	pem, err := os.ReadFile(*f.caPath)
	if err != nil {
		return fmt.Errorf("has a ca_file that cannot be read: %w", err)
	}
	roots := x509.NewCertPool()
	found := roots.AppendCertsFromPEM(pem)
	if !found {
		return errors.New("has a ca_file with no PEM certificate in it")
	}
	f.roots = roots
	return nil
}

func (f *tlsFiles) readPair() error {
	if f.certPath == nil {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(*f.certPath, f.keyPath)
	if err != nil {
		return fmt.Errorf("has a cert_file and key_file that cannot be used: %w", err)
	}
	f.pairs = []tls.Certificate{pair}
	return nil
}

func (f *tlsFiles) dialer(timeout time.Duration) func(ctx context.Context, network, address string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		config, _ := f.read() // the files may be half replaced, and Examine reports it if that lasts
		return redis.NewDialer(&redis.Options{DialTimeout: timeout, TLSConfig: config})(ctx, network, address)
	}
}
