package streamlog

import (
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
)

const (
	// statsAge is how old a cluster's knowledge of a server's usage can be.
	statsAge = 35 * time.Second
	// The servers are probed this often while logs are written to.
	probeEvery = 30 * time.Second
	// probeSooner applies while jobs are refused, or nothing is known.
	probeSooner = 5 * time.Second
	// probeLater applies to a cluster with plenty of room, on which the probe creates a stream.
	probeLater = 5 * time.Minute
)

// A serverLimit estimates how far the account's usage can grow before a server
// reaches its max_file_store. A probe is slow and a cluster's answer to it is
// old, whereas the account's usage is fresh. So the probe gives the limit, and
// the usage says how near it is. Figures are in bytes on one server.
type serverLimit struct {
	probe streams.Probe

	limit     int64 // 0 if none is known
	used      int64
	clustered bool
	exhausted bool // the probe found no room at all
	warned    bool

	replicas int     // the account's usage is taken to be spread over this many servers
	usage    []usage // within statsAge, oldest first
	probedAt time.Time
	// atLeast is the usage at which a server that had plenty of room is probed again; 0 if the last probe was exact.
	atLeast int64
}

type usage struct {
	at    time.Time
	bytes int64
}

// observe takes in the account's usage, and reports whether a probe is due.
func (s *serverLimit) observe(now time.Time, account *jetstream.AccountInfo, replicas int) (due bool) {
	if replicas != s.replicas {
		*s = serverLimit{probe: s.probe, clustered: s.clustered, warned: s.warned, replicas: replicas}
	}
	s.used = int64(account.Store) / int64(replicas)
	for len(s.usage) > 0 && now.Sub(s.usage[0].at) > statsAge {
		s.usage = s.usage[1:]
	}
	s.usage = append(s.usage, usage{now, s.used})

	every := probeEvery
	switch {
	case s.atLeast > 0 && s.used >= s.atLeast:
		every = time.Second
	case s.atLeast > 0 && s.probe.Creates:
		every = probeLater
	case s.atLeast == 0 && !s.warned && s.limit-s.used <= reserveOf(s.limit)+reserveOf(s.limit)/16:
		every = probeSooner
	}
	if now.Sub(s.probedAt) < every {
		return false
	}
	s.probedAt = now
	return true
}

// measured takes in what a probe has found, while the account's streams had reserved at most that much.
func (s *serverLimit) measured(now time.Time, reserved int64, reading streams.Reading) {
	s.clustered, s.probedAt, s.atLeast = reading.Clustered, now, 0
	s.exhausted = reading.Clustered && reading.Exact && reading.Room == 0
	// The probe does not count room that is reserved, but this account's usage already
	// includes what its streams have put there. In a cluster it does not count room
	// that is used either, as of some moment within statsAge.
	least, most := reserved, reserved
	if reading.Clustered {
		lowest := s.used
		for _, u := range s.usage {
			lowest, most = min(lowest, u.bytes), max(most, u.bytes)
		}
		least = max(least, lowest)
	}
	least, most = least+reading.Room, most+reading.Room
	switch {
	case !reading.Exact:
		s.limit, s.atLeast = 0, max(1, least-reading.Room/4*3)
	case reading.Room == 0 && (reading.Clustered || least == 0):
		// A server that has just started, or that keeps no files, looks the same as one that is full.
	default:
		s.limit = min(max(s.limit, least), most)
	}
}
