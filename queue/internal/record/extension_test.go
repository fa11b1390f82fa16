package record

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/queue"
)

// clocks lists the extension records of a frame, and the one record of another type that the tests write.
type clocks struct {
	Visitor
	seen []string
}

func (c *clocks) note(format string, args ...any) {
	c.seen = append(c.seen, fmt.Sprintf(format, args...))
}
func (c *clocks) Due(seq uint64, at int64)           { c.note("job %d due at %d", seq, at) }
func (c *clocks) QueuePause(p PauseClock)            { c.note("queue %v", p) }
func (c *clocks) KeyPause(name string, p PauseClock) { c.note("key %s %v", name, p) }
func (c *clocks) DropClocks()                        { c.note("drop") }
func (c *clocks) Forget(seq uint64, _ queue.State)   { c.note("forget %d", seq) }

func wantRecords(t *testing.T, f Frame, want ...string) {
	t.Helper()
	var c clocks
	if _, err := f.Visit(&c); err != nil || !slices.Equal(c.seen, want) {
		t.Fatalf("the frame reads as %q with the error %v, want %q", c.seen, err, want)
	}
}

// testdata/v2.frame and v1.mark are as a release wrote them. Every later release must read them.
func TestStoredExtensionRecordsAreRead(t *testing.T) {
	w := NewWriter(7, 1<<20)
	w.Due(300, 1_800_000_000_000_000_000)
	w.QueuePause(PauseClock{Total: 5, Since: 9})
	w.KeyPause("ключ", PauseClock{Total: 70_000})
	w.DropClocks()
	w.Forget(300, queue.Done)
	written, _ := w.Take(11, 12)
	stored, err := os.ReadFile("testdata/v2.frame")
	if err != nil || !bytes.Equal(stored, written.Data) {
		t.Errorf("its records are now written differently, under the same version: %v", err)
	}
	wantRecords(t, Frame{Seq: 7, Data: stored}, "job 300 due at 1800000000000000000", "queue {5 9}", "key ключ {70000 0}", "drop", "forget 300")
}

func TestAStoredMarkIsRead(t *testing.T) {
	want := Mark{Header: Header{Epoch: 3, Now: 11, Wall: 12}, Frame: 9, Head: Head{Gate: Gate{Paused: true}, Secret: [16]byte{1, 2}, LastSeq: 400, Floor: 2}}
	stored, err := os.ReadFile("testdata/v1.mark")
	if got := DecodeMark(stored); err != nil || got != want || !bytes.Equal(stored, want.Encode()) {
		t.Fatalf("the mark reads as %+v: %v", got, err)
	}
	for i := range stored {
		damaged := bytes.Clone(stored)
		damaged[i] ^= 4
		if DecodeMark(damaged) != (Mark{}) || DecodeMark(stored[:i]) != (Mark{}) {
			t.Fatalf("a mark that is damaged or cut at byte %d is believed", i)
		}
	}
}

func TestWhatALaterReleaseAddsIsSkipped(t *testing.T) {
	w := NewWriter(1, 1<<20)
	w.extension(1000, func() { w.string(strings.Repeat("a later kind ", 20)) })
	w.extension(kindDue, func() {
		w.uint(4)
		w.int(5)
		w.string("a later field")
	})
	w.Forget(4, queue.Done)
	f, _ := w.Take(0, 0)
	wantRecords(t, f, "job 4 due at 5", "forget 4")
}

func TestOnlyAFrameWithAnExtensionHasVersion2(t *testing.T) {
	w := NewWriter(1, 1<<20)
	for _, want := range []int{Plain, Extended, Plain} {
		if w.Forget(1, queue.Done); want == Extended {
			w.DropClocks()
		}
		f, _ := w.Take(0, 0)
		if _, err := f.Check(); err != nil || f.Version() != want {
			t.Fatalf("frame %d has version %d: %v", f.Seq, f.Version(), err)
		}
		f.Data[versionAt] = Plain + Extended - byte(want)
		if _, err := f.Check(); err == nil {
			t.Fatalf("frame %d passes with the other version", f.Seq)
		}
	}
}
