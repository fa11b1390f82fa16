package watch

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func do(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

func write(path, text string) error { return os.WriteFile(path, []byte(text), 0o600) }

// settledAt returns at which of the next looks, from 1, the file is reported.
func settledAt(f *File, looks int) (at []int) {
	for i := range looks {
		if f.Settled() {
			at = append(at, i+1)
		}
	}
	return at
}

func TestEachWayToChangeAFileIsReportedOnce(t *testing.T) {
	then := time.Now().Add(-time.Hour)
	twin := func(path string) { do(t, write(path, "new"), os.Chtimes(path, then, then)) } // of the same size and age
	for name, change := range map[string]func(){
		"in place":     func() { do(t, write("config", "new")) },
		"renamed over": func() { twin("other"); do(t, os.Rename("other", "config")) },
		"removed":      func() { do(t, os.Remove("config")) },
		"permissions":  func() { do(t, os.Chmod("config", 0o400)) },
		"a link swapped, as by Kubernetes": func() {
			do(t, os.Mkdir("..2", 0o700))
			twin("..2/config")
			do(t, os.Symlink("..2", "..tmp"), os.Rename("..tmp", "..data"), os.RemoveAll("..1"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			do(t, os.Mkdir("..1", 0o700), write("..1/config", "old"), os.Chtimes("..1/config", then, then),
				os.Symlink("..1", "..data"), os.Symlink("..data/config", "config"))
			f := New("config")
			if at := settledAt(f, 20); at != nil {
				t.Errorf("with no change: reported at looks %v", at)
			}
			change()
			if at := settledAt(f, 20); !slices.Equal(at, []int{5}) {
				t.Errorf("reported at looks %v, want a second after the first", at)
			}
		})
	}
}

func TestAFileIsNotReportedWhileItIsBeingWritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "config")
	do(t, write(path, "old"))
	f := New(path)
	do(t, os.Remove(path))
	for _, text := range []string{"", "n", "ne", "new"} {
		if at := settledAt(f, 4); at != nil {
			t.Fatalf("reported before %q was written", text)
		}
		do(t, write(path, text))
	}
	if !f.Disturbed() || !slices.Equal(settledAt(f, 20), []int{4}) {
		t.Error("a change that came during a reading was not reported afterwards")
	}
	do(t, write(path, "newer"))
	if f.Skip(); settledAt(f, 20) != nil {
		t.Error("a change that was skipped was reported")
	}
}

func TestOnlyAFileIsReadAgain(t *testing.T) {
	if New(os.DevNull).Rereadable() || !New("watch.go").Rereadable() || !New("absent").Rereadable() {
		t.Error("a device is to be read once, and a file again, even one that is absent for now")
	}
}
