package streams

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
)

const (
	// A cluster logs a warning for each server that lacks the room asked for, so
	// one that has clusterPlenty is asked no further.
	clusterPlenty = 4 * units.GiB
	alonePlenty   = 1024 * units.TiB
	// precision is the ratio between the bounds at which a search ends.
	precision = 1.01
	// statsDelay is how long a cluster takes to see that a reservation has gone.
	statsDelay = 1500 * time.Millisecond
)

// A Probe finds how much of the servers' max_file_store is left, which only the
// system account may read. It asks for streams that cannot be created, with
// various max_bytes, and sees whether a lack of room is the reason that is given.
//
// A lone server checks the room before it looks at the subjects, so the stream
// has the same subject twice. A cluster names every reason why it cannot place a
// stream, so the stream has five replicas. A cluster of five servers or more can
// place that, and then the stream is deleted at once.
type Probe struct {
	JetStream jetstream.JetStream
	Stream    string // a name that nothing else uses
	Subject   string // likewise

	// Creates is set once a stream has been created. Searches then go from the top
	// down, so that each creates only one.
	Creates bool
}

// A Reading is what a [Probe] found.
type Reading struct {
	Clustered bool
	// Room is what a new stream could reserve. On a lone server that is the limit
	// less all reservations, the account's limit if that is lower. In a cluster it
	// is what is neither used nor reserved on the fullest server, as of up to 30 s ago.
	Room int64
	// Exact is false if there is at least Room, and perhaps much more.
	Exact bool
}

// Measure makes about a dozen requests.
func (p *Probe) Measure(ctx context.Context) (Reading, error) {
	err := refuseAlone(ctx, p.JetStream, p.Stream, math.MaxInt64/2)
	switch {
	case CodeOf(err) == 0:
		return Reading{}, err
	case CodeOf(err) == codeMaxStreams:
		return Reading{}, Explain(p.JetStream, err)
	case CodeOf(err) != CodeCannotReserve:
		return p.measureCluster(ctx)
	}
	room, err := search(alonePlenty, func(maxBytes int64) (bool, error) {
		err := refuseAlone(ctx, p.JetStream, p.Stream, maxBytes)
		if code := CodeOf(err); code == 0 || code == codeMaxStreams {
			return false, err
		}
		return !CannotReserve(err), nil
	})
	return Reading{Room: room, Exact: room < alonePlenty}, err
}

// refuseAlone asks for a stream that is not valid. Only a lone server looks at its max_bytes first.
func refuseAlone(ctx context.Context, js jetstream.JetStream, name string, maxBytes int64) error {
	_, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: name, Subjects: []string{"twice", "twice"}, MaxBytes: maxBytes})
	return err
}

// fitsAlone is false only if JetStream is a lone server that cannot reserve maxBytes.
func fitsAlone(ctx context.Context, js jetstream.JetStream, maxBytes int64) bool {
	return CodeOf(refuseAlone(ctx, js, "sluice++probe", maxBytes)) != CodeCannotReserve
}

var errCreated = errors.New("the stream was created")

func (p *Probe) measureCluster(ctx context.Context) (reading Reading, err error) {
	reading.Clustered = true
	fits := func(maxBytes int64) (bool, error) {
		_, err := p.JetStream.CreateStream(ctx, jetstream.StreamConfig{
			Name: p.Stream, Subjects: []string{p.Subject}, Replicas: 5, MaxBytes: maxBytes,
			Description: "Sluice measures the free storage with this stream, and deletes it at once.",
		})
		switch code := CodeOf(err); {
		case err == nil:
			return true, p.remove(ctx, maxBytes)
		case CannotReserve(err) || code == codeStreamTooLarge:
			reading.Exact = serversLackRoom(err) // or else the account's limit hides the servers'
			return false, nil
		case code == CodeNoPlacement:
			return true, nil
		case code == jetstream.JSErrCodeStreamNameInUse: // left by a node that died
			return false, errors.Join(err, p.JetStream.DeleteStream(ctx, p.Stream))
		}
		return false, err
	}
	if !p.Creates {
		reading.Room, err = search(clusterPlenty, fits)
		if !errors.Is(err, errCreated) {
			return reading, err
		}
		wake.Sleep(ctx, statsDelay)
	}
	for reading.Room = clusterPlenty; reading.Room >= leastMaxBytes; reading.Room = reading.Room / 8 * 7 {
		found, err := fits(reading.Room)
		if found || err != nil {
			return reading, err
		}
	}
	return Reading{Clustered: true, Exact: reading.Exact}, nil
}

// remove deletes the stream. It returns errCreated if a search that bisects must stop.
func (p *Probe) remove(ctx context.Context, maxBytes int64) error {
	bisecting := !p.Creates && maxBytes < clusterPlenty
	p.Creates = true
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.JetStream.Options().DefaultTimeout)
	defer cancel()
	err := p.JetStream.DeleteStream(ctx, p.Stream)
	if err == nil && bisecting {
		return errCreated
	}
	return err
}

// search returns the largest size up to most that fits, or 0 if not even a small one does.
func search(most int64, fits func(int64) (bool, error)) (int64, error) {
	found, err := fits(most)
	if found || err != nil {
		return most, err
	}
	var largest int64
	for low, high := float64(leastMaxBytes), float64(most); high > low*precision; {
		size := math.Sqrt(low * high)
		found, err := fits(int64(size))
		switch {
		case err != nil:
			return 0, err
		case found:
			low, largest = size, int64(size)
		default:
			high = size
		}
	}
	return largest, nil
}
