package record

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// sealed returns a frame with a sound header around any bytes.
func sealed(records []byte) Frame {
	f := Frame{Seq: sampleSeq, Data: append(make([]byte, headerSize), records...)}
	f.seal(sampleHeader)
	return f
}

func unreadable(t *testing.T, f Frame, saying string) []entry {
	t.Helper()
	entries, _, err := collect(f)
	if e, ok := errors.AsType[*UnreadableError](err); !ok || e.Seq != f.Seq || !strings.Contains(err.Error(), saying) {
		t.Fatalf("got the error %v for %x, want one saying %q", err, f.Data, saying)
	}
	return entries
}

func TestNoRecordOfADamagedFrameIsSeen(t *testing.T) {
	whole := pack(sample(), 1<<20)[0].Data
	damaged := [][]byte{append(bytes.Clone(whole), 0)}
	for i := range whole {
		damaged = append(damaged, whole[:i])
		for bit := range 8 {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 1 << bit
			damaged = append(damaged, flipped)
		}
	}
	for _, data := range damaged {
		if seen := unreadable(t, Frame{Seq: sampleSeq, Data: data}, "frame 7 cannot be read"); len(seen) > 0 {
			t.Fatalf("%d records were read from %x", len(seen), data)
		}
	}
}

func TestTheCauseIsNamed(t *testing.T) {
	whole := pack(sample(), 1<<20)[0].Data
	for saying, f := range map[string]Frame{
		"not written by Sluice": {Seq: sampleSeq, Data: []byte(`{"a": 1}`)},
		"format version 3":      {Seq: sampleSeq, Data: slices.Concat(whole[:3], []byte{3}, whole[4:])},
		"it is cut short":       {Seq: sampleSeq, Data: whole[:headerSize-1]},
		"checksum":              {Seq: sampleSeq, Data: whole[:len(whole)-1]},
		"written as frame 7":    {Seq: 8, Data: whole},
		"unknown type 99":       sealed([]byte{99}),
		"unknown value 9":       sealed([]byte{tagForget, 1, 9}),
		"later frame":           pack([]entry{{tag: tagJob, job: Job{Status: Status{State: 1}, Notes: Notes{{Frame: 8}}}}}, 1<<20)[0],
	} {
		unreadable(t, f, saying)
	}
}

func TestARecordCutShortUnderASoundChecksum(t *testing.T) {
	for _, e := range sample() {
		whole := pack([]entry{e}, 1<<20)[0].Data[headerSize:]
		for size := 1; size < len(whole); size++ {
			if seen := unreadable(t, sealed(whole[:size]), "a record is cut short"); len(seen) > 0 {
				t.Fatalf("%d bytes of a record of type %d were read as %+v", size, e.tag, seen)
			}
		}
	}
}

// FuzzFrame checks that any bytes are either refused or read as records that
// can be written and read again unchanged.
func FuzzFrame(f *testing.F) {
	for _, e := range sample() {
		f.Add(pack([]entry{e}, 1<<20)[0].Data[headerSize:])
	}
	f.Add(pack(sample(), 1<<20)[0].Data)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = DecodePayload(data) // it must not panic
		for _, frame := range []Frame{{Seq: sampleSeq, Data: data}, sealed(data)} {
			entries, _, err := collect(frame)
			if err != nil {
				unreadable(t, frame, "")
			}
			if len(entries) == 0 {
				continue
			}
			if again, _, err := collect(pack(entries, 1<<30)[0]); err != nil || !reflect.DeepEqual(again, entries) {
				t.Fatalf("%+v was written and read as %+v, with the error %v", entries, again, err)
			}
		}
	})
}
