package embedded

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	// damagedDir holds what must be kept from nats-server. A queue's log that
	// awaits repair has its stream's name there; all else has a time after the name.
	damagedDir = "damaged"
	reasonFile = "damage.txt"
)

// A finding is what a check of one stream's files has found.
type finding struct {
	last   uint64   // the last message that is whole
	damage string   // empty for none
	files  []string // the damaged blocks
	// torn names a block that ends in a write which was cut off, and whole is its size without that.
	torn  string
	whole int
}

func streamsDir(dir string, account Account) string {
	return filepath.Join(dir, "jetstream", string(account), "streams")
}

// isQueueLog reports whether a stream of the private account is a queue's. No name of a queue or a namespace has a '+'.
func isQueueLog(stream string) bool {
	return strings.Count(stream, "+") == 1 && !strings.HasPrefix(stream, ".")
}

func streamNames(dir string, account Account) (names []string, err error) {
	entries, err := os.ReadDir(streamsDir(dir, account))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// checkStream reads a stream's files, and changes nothing. marked is the last
// message that is known to have been acknowledged, or 0.
func checkStream(path, stream string, marked uint64) (f finding, err error) {
	err = eachBlock(path, stream, func(b *block, newest bool) error {
		if strings.HasPrefix(string(b.data[:min(3, len(b.data))]), "cmp") && len(b.messages) == 0 {
			return nil // a user's stream may be compressed
		}
		if len(b.messages) > 0 {
			f.last = max(f.last, b.messages[len(b.messages)-1].seq)
		}
		if len(b.damage) == 0 {
			return nil
		}
		bad := b.damage[0]
		if newest && bad.to == len(b.data) && marked <= f.last && (b.looksTorn(bad) || marked == f.last && marked != 0) {
			f.torn, f.whole = b.path, bad.from
			return nil
		}
		f.files = append(f.files, b.path)
		if f.damage == "" {
			f.damage = fmt.Sprintf("its file %s is damaged at byte %d of %d", filepath.Base(b.path), bad.from, len(b.data))
		}
		return nil
	})
	if err != nil || f.damage != "" || f.last == 0 {
		return f, err
	}
	whole, err := metaIsWhole(path, stream)
	if !whole {
		f.damage = "its file meta.inf or meta.sum is damaged or missing"
	}
	return f, err
}

// checkStore runs before nats-server does, which would cut a damaged file short. It moves a queue's
// damaged log out of the server's reach, and keeps a copy of a damaged file of any other stream.
// It returns the queues' streams that are left and hold something.
func checkStore(dir string, marks *marks, logger *slog.Logger) (logs []string, err error) {
	for _, account := range []Account{Private, Shared} {
		streams, err := streamNames(dir, account)
		if err != nil {
			return nil, err
		}
		for _, stream := range streams {
			isLog := account == Private && isQueueLog(stream)
			f, err := checkStream(filepath.Join(streamsDir(dir, account), stream), stream, marks.of(stream).frame)
			if err == nil {
				err = f.act(dir, stream, isLog, logger)
			}
			if err != nil {
				return nil, fmt.Errorf("the stream %s cannot be checked: %w", stream, err)
			}
			if isLog && f.damage == "" && f.last > 0 {
				logs = append(logs, stream)
			}
		}
	}
	return logs, nil
}

func (f *finding) act(dir, stream string, isLog bool, logger *slog.Logger) error {
	switch {
	case f.damage != "" && isLog:
		return setAside(dir, stream, f.damage)
	case f.damage != "":
		kept := KeptPath(dir, stream)
		logger.Error("a stream is damaged, and may lose messages", "stream", stream, "cause", f.damage, "copy", kept)
		return copyInto(kept, f.files)
	case f.torn != "":
		return os.Truncate(f.torn, int64(f.whole))
	}
	return nil
}

func awaitingPath(dir, stream string) string { return filepath.Join(dir, damagedDir, stream) }

// KeptPath returns a new name, in the data directory dir, for a copy of a damaged stream.
func KeptPath(dir, stream string) string {
	return awaitingPath(dir, stream) + time.Now().UTC().Format(".20060102T150405.000Z")
}

// setAside moves a queue's log, if it has one, to where it awaits repair. That takes no room on the disk.
func setAside(dir, stream, why string) error {
	from, to := filepath.Join(streamsDir(dir, Private), stream), awaitingPath(dir, stream)
	if _, err := os.Stat(to); err == nil {
		// An earlier log is there, so this one was begun since: by a repair that was cut off, or by an older release.
		to, why = KeptPath(dir, stream), ""
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	err := os.Rename(from, to)
	if errors.Is(err, fs.ErrNotExist) && why != "" {
		err = os.Mkdir(to, 0o700)
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil && why != "" {
		_ = os.WriteFile(filepath.Join(to, reasonFile), []byte(why+"\n"), 0o600) // the queue stays stopped without it, too
	}
	return err
}

// awaitsRepair returns why a queue's log has been set aside, or "" if it has not.
func awaitsRepair(dir, stream string) (string, error) {
	path := awaitingPath(dir, stream)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	if why, _ := os.ReadFile(filepath.Join(path, reasonFile)); len(why) > 1 {
		return strings.TrimSpace(string(why)), nil
	}
	return "its files are damaged", nil
}

func copyInto(dir string, files []string) error {
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err == nil {
			err = errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, filepath.Base(file)), data, 0o600))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
