package embedded

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
)

// layoutVersion is that of the directory itself. Frames carry their own.
const layoutVersion = "1"

// A dataDir is a directory that this process alone may use.
type dataDir struct {
	lock *flock.Flock
}

func openDataDir(path string) (*dataDir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("the data directory cannot be made: %w", err)
	}
	dir := &dataDir{lock: flock.New(filepath.Join(path, "lock"))}
	locked, err := dir.lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("the data directory %s cannot be locked: %w", path, err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another Sluice; stop that one, or set SLUICE_DATA_DIR to another", path)
	}
	if err := checkVersion(filepath.Join(path, "version")); err != nil {
		return nil, errors.Join(fmt.Errorf("the data directory %s cannot be used: %w", path, err), dir.close())
	}
	return dir, nil
}

func checkVersion(file string) error {
	data, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	switch version := strings.TrimSpace(string(data)); version {
	case layoutVersion:
		return nil
	case "": // new, or its first start was cut short
		return os.WriteFile(file, []byte(layoutVersion+"\n"), 0o600)
	default:
		return fmt.Errorf("it has version %.20q, and this release reads version %s", version, layoutVersion)
	}
}

func (d *dataDir) close() error { return d.lock.Unlock() }
