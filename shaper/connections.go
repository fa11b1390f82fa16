package shaper

import (
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/flood"
)

// traffic is what all of a node's listeners and transports share.
type traffic struct {
	connections *connections.Budget
	floods      *flood.Meter
}

// newTraffic needs the configuration and the metrics.
func (a *assembly) newTraffic() traffic {
	opts := connections.Options{MaxClients: a.settings.MaxConnections, Logger: a.logger}
	if a.settings.NATSURL == "" {
		opts.Streams = func() int { return len(a.file.Load().Queues) }
	}
	t := traffic{connections: connections.New(opts), floods: flood.NewMeter(a.settings.Namespace)}
	a.metrics.MustRegister(t.connections)
	return t
}
