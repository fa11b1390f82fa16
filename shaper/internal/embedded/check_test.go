package embedded

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

// storedLog returns a copy of a queue's stream as the first release left it, and its one block.
func storedLog(t *testing.T) (dir, block string) {
	dir = t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("../../../cmd/sluice/testdata/data-v1/jetstream/$G/streams/sluice+q")); err != nil {
		t.Fatal(err)
	}
	return dir, filepath.Join(dir, "msgs", "1.blk")
}

func TestEveryFlippedByteIsDamageAndSparesTheOtherRecords(t *testing.T) {
	dir, path := storedLog(t)
	whole, _ := os.ReadFile(path)
	sound, err := checkStream(dir, "sluice+q", 0)
	if err != nil || sound.damage != "" || sound.torn != "" || sound.last < 5 {
		t.Fatalf("the stored log is found to be %+v: %v", sound, err)
	}
	for i := range whole {
		damaged := bytes.Clone(whole)
		damaged[i] ^= 1 << (i % 8)
		if err := os.WriteFile(path, damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		found, err := checkStream(dir, "sluice+q", 0)
		if err != nil || found.damage == "" {
			t.Fatalf("a flip in byte %d of %d is found to be %+v: %v", i, len(whole), found, err)
		}
		var intact uint64
		log := &StoredLog{stream: "sluice+q", path: dir, places: make(map[uint64]place)}
		err = log.Each(t.Context(), func(_ uint64, _ []byte, whole bool) error {
			if whole {
				intact++
			}
			return nil
		})
		if err != nil || intact != sound.last-1 {
			t.Fatalf("after a flip in byte %d, %d of %d records are read: %v", i, intact, sound.last, err)
		}
	}
}

func TestACutIsTornOnlyIfNoMarkReachesIt(t *testing.T) {
	dir, path := storedLog(t)
	whole, _ := os.ReadFile(path)
	sound, _ := checkStream(dir, "sluice+q", 0)
	if err := os.WriteFile(path, whole[:len(whole)-3], 0o600); err != nil {
		t.Fatal(err)
	}
	for marked, torn := range map[uint64]bool{0: true, sound.last - 1: true, sound.last: false} {
		if found, err := checkStream(dir, "sluice+q", marked); err != nil || (found.torn != "") != torn || (found.damage == "") != torn {
			t.Errorf("with the mark at %d of %d, the log is found to be %+v: %v", marked, sound.last, found, err)
		}
	}
}

// testdata/marks is as a release wrote it. Every later release must read it.
func TestStoredMarksAreRead(t *testing.T) {
	stored, err := readMarks("testdata")
	if got := stored.of("sluice+b"); err != nil || got.frame != 7 || string(got.data) != "second" || stored.of("sluice+a").frame != 9 {
		t.Fatalf("the marks are %+v: %v", stored.byStream, err)
	}
	dir := t.TempDir()
	m, err := openMarks(dir)
	if err != nil || m.set("sluice+a", 1, []byte("old")) != nil || m.set("sluice+b", 7, []byte("second")) != nil || m.set("sluice+a", 9, []byte("first")) != nil || m.close() != nil {
		t.Fatal("marks cannot be written")
	}
	want, _ := os.ReadFile("testdata/marks")
	written, _ := os.ReadFile(filepath.Join(dir, marksFile))
	if !bytes.Equal(written, want) {
		t.Error("marks are now written differently, under the same version")
	}

	written[10] ^= 1
	if err := os.WriteFile(filepath.Join(dir, marksFile), written, 0o600); err != nil {
		t.Fatal(err)
	}
	if m, err := readMarks(dir); err != nil || m.of("sluice+a").frame != 0 || m.of("sluice+b").frame != 7 {
		t.Errorf("with one slot damaged, the marks are %+v: %v", m.byStream, err)
	}
}
