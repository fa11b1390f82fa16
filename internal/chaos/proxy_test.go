//go:build linux

package chaos

import (
	"net"
	"sync"
)

// A proxy is one node's only way to NATS.
type proxy struct {
	flow sync.RWMutex // locked while bytes are held back

	mu       sync.Mutex
	refusing bool
	conns    map[net.Conn]bool
}

// forward passes l's connections on to target until l is closed.
func (p *proxy) forward(l net.Listener, target string) {
	for {
		client, err := l.Accept()
		if err != nil {
			return
		}
		go func() {
			server, err := net.Dial("tcp", target)
			if err != nil {
				client.Close()
				return
			}
			go p.copy(server, client)
			p.copy(client, server)
		}()
	}
}

func (p *proxy) copy(to, from net.Conn) {
	defer to.Close()
	defer p.track(from, false)
	if !p.track(from, true) {
		return
	}
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		p.flow.RLock()
		p.flow.RUnlock() //nolint:staticcheck // taking it is the wait
		if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
			return
		}
	}
}

// track reports whether connections are allowed.
func (p *proxy) track(conn net.Conn, open bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns[conn] = true; !open {
		delete(p.conns, conn)
	}
	return !p.refusing
}

// stall holds back every byte, both ways. They arrive late, once it is healed.
func (p *proxy) stall() (heal func()) {
	p.flow.Lock()
	return p.flow.Unlock
}

// sever closes every connection, and any new one, until it is healed.
func (p *proxy) sever() (heal func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusing = true
	for conn := range p.conns {
		conn.Close()
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.refusing = false
	}
}
