package shaper

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"
)

// rereadEvery is how soon a renewed certificate is served.
const rereadEvery = 10 * time.Second

// A certificate follows its files. While they cannot be read as a pair, as in
// the middle of a renewal, the last good one stays.
type certificate struct {
	certFile, keyFile string

	mu     sync.Mutex
	pair   *tls.Certificate
	readAt time.Time
}

// loadCertificate returns nil if neither file is named.
func loadCertificate(certFile, keyFile string) (*certificate, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	}
	if certFile == "" || keyFile == "" {
		return nil, errors.New("set both for TLS, or neither")
	}
	c := &certificate{certFile: certFile, keyFile: keyFile}
	_, err := c.at(time.Now())
	return c, err
}

// at returns the certificate to serve, and why the files could not be read if that was tried.
func (c *certificate) at(now time.Time) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pair != nil && now.Sub(c.readAt) < rereadEvery {
		return c.pair, nil
	}
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if c.readAt = now; err == nil {
		c.pair = &pair
	}
	return c.pair, err
}

// listener adds TLS to a listener.
func (c *certificate) listener(inner net.Listener, logger *slog.Logger) net.Listener {
	return tls.NewListener(inner, &tls.Config{
		NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			pair, err := c.at(time.Now())
			if err != nil {
				logger.Warn("a certificate cannot be read again, so the last one stays", "file", c.certFile, "cause", err)
			}
			return pair, nil
		},
	})
}
