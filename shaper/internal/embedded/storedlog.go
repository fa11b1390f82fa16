package embedded

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// frameMagic is what each message of a queue's log begins with.
const frameMagic = "SLQ"

// A StoredLog is a queue's log as its files hold it, read with no server.
type StoredLog struct {
	// Damage says what is wrong with the files as such, if anything is.
	Damage string
	// Mark is the queue's mark, or nil.
	Mark []byte

	dir, stream string
	path        string // where the files are now
	torn        string // a block whose last write was cut off
	places      map[uint64]place
}

type place struct {
	file         string // its name alone
	offset, size int
}

// ReadLog looks at the log of the named stream, and changes nothing. Unless the
// log has been set aside, no Sluice may be running on the directory.
func ReadLog(dir, stream string) (l *StoredLog, err error) {
	if _, err := os.Stat(filepath.Join(dir, "version")); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not a data directory of Sluice; set SLUICE_DATA_DIR, or SLUICE_NATS_URL for an external NATS", dir)
	}
	marks, err := readMarks(dir)
	if err != nil {
		return nil, err
	}
	mark := marks.of(stream)
	l = &StoredLog{Mark: mark.data, dir: dir, stream: stream, path: awaitingPath(dir, stream), places: make(map[uint64]place)}
	l.Damage, err = awaitsRepair(dir, stream)
	if err != nil || l.Damage != "" {
		return l, err
	}
	lock, err := openDataDir(dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, lock.close()) }()
	l.path = filepath.Join(streamsDir(dir, Private), stream)
	f, err := checkStream(l.path, stream, mark.frame)
	l.Damage, l.torn = f.damage, f.torn
	return l, err
}

// Each gives the frames to visit in order. Where a record is damaged, it gives
// what may be the frame inside, as not intact and with the sequence that it should have.
func (l *StoredLog) Each(ctx context.Context, visit func(seq uint64, data []byte, intact bool) error) error {
	var last uint64
	return eachBlock(l.path, l.stream, func(b *block, _ bool) error {
		give := func(m message, intact bool) error {
			if _, known := l.places[m.seq]; intact || !known {
				l.places[m.seq] = place{filepath.Base(b.path), m.offset, m.size}
			}
			return visit(m.seq, b.data[m.offset:][:m.size], intact)
		}
		if b.path == l.torn {
			b.damage = nil
		}
		for messages, damage := b.messages, b.damage; len(messages)+len(damage) > 0; {
			var err error
			if len(damage) == 0 || len(messages) > 0 && messages[0].offset < damage[0].from {
				last, err = messages[0].seq, give(messages[0], true)
				messages = messages[1:]
			} else {
				seq := last + 1
				if last == 0 && len(messages) > 0 {
					seq = max(1, messages[0].seq-1)
				}
				err = give(b.frameIn(damage[0], seq), false)
				damage = damage[1:]
			}
			if err != nil {
				return err
			}
		}
		return ctx.Err()
	})
}

// frameIn returns where the frame lies if a span is one record, and only what NATS put around the frame is damaged.
func (b *block) frameIn(s span, seq uint64) message {
	inner := b.data[s.from:max(s.from, s.to-recordChecksum)]
	start := max(0, bytes.Index(inner, []byte("\r\n\r\n"+frameMagic))+4)
	if !bytes.HasPrefix(inner[min(start, len(inner)):], []byte(frameMagic)) {
		start = max(0, bytes.Index(inner, []byte(frameMagic)))
	}
	return message{seq: seq, offset: s.from + start, size: len(inner) - start}
}

// Read returns a frame that Each has given.
func (l *StoredLog) Read(_ context.Context, seq uint64) ([]byte, error) {
	at := l.places[seq]
	file, err := os.Open(filepath.Join(l.path, "msgs", at.file))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, at.size)
	_, err = file.ReadAt(data, int64(at.offset))
	return data, err
}

// SetAside takes the log out of the server's reach, so that a new one can be
// written. Until [StoredLog.Keep], its queue does not run. No Sluice may be running on the directory.
func (l *StoredLog) SetAside(why string) error {
	lock, err := openDataDir(l.dir)
	if err != nil {
		return err
	}
	err = setAside(l.dir, l.stream, why)
	if l.torn != "" {
		l.torn = filepath.Join(awaitingPath(l.dir, l.stream), "msgs", filepath.Base(l.torn))
	}
	l.path = awaitingPath(l.dir, l.stream)
	return errors.Join(err, lock.close())
}

// Keep ends a repair. It returns where the damaged log stays.
func (l *StoredLog) Keep() (string, error) {
	kept := KeptPath(l.dir, l.stream)
	return kept, os.Rename(l.path, kept)
}
