// Package watch tells when a file has changed and come to rest.
//
// It asks the file system about the path, where notifications would be about a
// file or a directory. So it makes no difference whether the file is written in
// place, renamed over, or behind symbolic links that are swapped, nor whether
// it is on a network or a mount that sends no notifications.
package watch

import (
	"os"
	"time"
)

const (
	// Every is how often [File.Settled] is to be called.
	Every = 250 * time.Millisecond
	// restLooks is how many looks in a row must find no further change. Half of
	// a file can be valid, so a writer is given a second to go on.
	restLooks = int(time.Second / Every)
)

// A File is a path being watched, from one goroutine.
type File struct {
	path    string
	seen    os.FileInfo // nil if there was nothing to be seen
	pending int         // looks to go until the last change has settled
}

// New watches for changes from now on.
func New(path string) *File {
	f := &File{path: path}
	f.Skip()
	return f
}

// Settled looks at the file. It is true once for each change or run of changes,
// when the file has since been at rest. To vanish is a change too.
func (f *File) Settled() bool {
	if f.Disturbed() || f.pending == 0 {
		return false
	}
	f.pending--
	return f.pending == 0
}

// Disturbed reports whether the file has changed since the last look. If so, [File.Settled] will follow.
func (f *File) Disturbed() bool {
	was := f.seen
	f.seen, _ = os.Stat(f.path) // whoever reads the file finds the reason
	if same(was, f.seen) {
		return false
	}
	f.pending = restLooks
	return true
}

// Skip forgets the changes so far, for a caller that is about to read the file.
func (f *File) Skip() {
	f.Disturbed()
	f.pending = 0
}

// Rereadable is false for a pipe or a terminal, where a second reading would find nothing, or wait.
func (f *File) Rereadable() bool { return f.seen == nil || !isStream(f.seen) }

func isStream(info os.FileInfo) bool { return !info.Mode().IsRegular() && !info.IsDir() }

func same(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return isStream(a) && isStream(b) || os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
}
