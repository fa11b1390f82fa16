package embedded

import (
	"fmt"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/internal/streams"
)

// LoadMark returns a queue's mark, or an error if its stream must not be opened or created.
func (s *Server) LoadMark(stream string) ([]byte, error) {
	why, err := awaitsRepair(s.opts.Dir, stream)
	switch {
	case err != nil:
		return nil, err
	case why != "":
		return nil, fmt.Errorf("%w, and is kept whole in %s: %s", streams.ErrDamaged, awaitingPath(s.opts.Dir, stream), why)
	case s.current.Load().unloaded[stream]:
		// Creating it anew would write over its files.
		return nil, fmt.Errorf("the embedded NATS server has failed to load the stream %s, and its warnings say why", stream)
	}
	return s.marks.of(stream).data, nil
}

// StoreMark notes how far a queue's stream has got.
func (s *Server) StoreMark(stream string, frame uint64, mark []byte) {
	err := s.marks.set(stream, frame, mark)
	if err != nil && s.markFailed.CompareAndSwap(false, true) {
		s.opts.Logger.Warn("a mark cannot be written, so a queue's stream that loses its end may go unnoticed", "cause", err)
	}
}

// unloadedLogs returns those of the given streams that srv has not loaded. It
// passes over one whose files it cannot open, as when descriptors are short.
func unloadedLogs(srv *server.Server, onDisk []string) (map[string]bool, error) {
	info, err := srv.JszAccount(&server.JSzOptions{Account: string(Private), Streams: true})
	if err != nil {
		return nil, err
	}
	unloaded := make(map[string]bool)
	for _, stream := range onDisk {
		unloaded[stream] = true
	}
	for _, stream := range info.Streams {
		delete(unloaded, stream.Name)
	}
	return unloaded, nil
}
