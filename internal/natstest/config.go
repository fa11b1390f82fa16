package natstest

import (
	"fmt"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
)

// Config returns a change that applies the text of a configuration file.
func Config(t testing.TB, text string) func(*server.Options) {
	return func(o *server.Options) {
		t.Helper()
		if text == "" {
			return
		}
		if err := o.ProcessConfigString(text); err != nil {
			t.Fatal(err)
		}
	}
}

// Account returns the text of a configuration that puts every client into one
// account, with JetStream limits such as "max_file: 8MB, max_streams: 2".
func Account(limits string) string {
	return fmt.Sprintf("accounts {APP {jetstream {%s}, users: [{user: app, password: app}]}}\nno_auth_user: app\n", limits)
}

// StartLinked runs two lone servers with a JetStream each, and returns once a
// leaf link joins them. A domain may be empty.
func StartLinked(t testing.TB, hubDomain, leafDomain string) (hub, leaf *Cluster) {
	t.Helper()
	port := freePorts(t, 1)[0]
	side := func(name, domain, link string) *Cluster {
		return Start(t, Config(t, fmt.Sprintf("leafnodes {%s}", link)), func(o *server.Options) { o.ServerName, o.JetStreamDomain = name, domain })
	}
	hub = side("hub", hubDomain, fmt.Sprintf(`listen: "%s:%d"`, host, port))
	leaf = side("leaf", leafDomain, fmt.Sprintf(`remotes: [{url: "nats://%s:%d"}]`, host, port))
	hub.await("the leaf link", func() bool { return hub.servers[0].NumLeafNodes() > 0 && leaf.servers[0].NumLeafNodes() > 0 })
	return hub, leaf
}

// Change applies a change to the options with which the servers are next started.
func (c *Cluster) Change(change func(*server.Options)) {
	for _, o := range c.options {
		change(o)
	}
}

// SlowConsumers returns how many connections the servers inside the test have dropped for being slow.
func (c *Cluster) SlowConsumers() (n int64) {
	for _, s := range c.servers {
		if s != nil {
			n += s.NumSlowConsumers()
		}
	}
	return n
}
