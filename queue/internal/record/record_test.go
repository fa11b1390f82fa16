package record

import (
	"bytes"
	"math"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// An entry is any record, with the bytes of its payload or note.
type entry struct {
	tag         byte
	head        Head
	key         Key
	job         Job // also the subject of a move, a note, a forget or a drop
	kind        NoteKind
	idempotency Idempotency
	spend       Spend
	data        string
}

func (e *entry) write(w *Writer) {
	switch e.tag {
	case tagHead:
		w.Head(&e.head)
	case tagKey:
		w.Key(&e.key)
	case tagJob:
		w.Job(&e.job, []byte(e.data))
	case tagMove:
		w.Move(e.job.Seq, &e.job.Status)
	case tagNote:
		w.Note(e.job.Seq, e.kind, []byte(e.data))
	case tagForget:
		w.Forget(e.job.Seq, e.job.State)
	case tagIdempotency:
		w.Idempotency(&e.idempotency)
	case tagDropIdempotency:
		w.DropIdempotency(e.job.Seq)
	case tagSpend:
		w.Spend(&e.spend)
	}
}

// A collector turns a frame back into entries.
type collector struct {
	frame   Frame
	entries []entry
}

func collect(f Frame) ([]entry, Header, error) {
	c := &collector{frame: f}
	h, err := f.Visit(c)
	return c.entries, h, err
}

func (c *collector) add(e entry) { c.entries = append(c.entries, e) }

func (c *collector) at(ref Ref) string {
	data, ok := ref.In(c.frame.Data)
	if !ok || ref.Frame != c.frame.Seq {
		panic("a record locates bytes outside its frame")
	}
	return string(data)
}

func (c *collector) Head(h Head)         { c.add(entry{tag: tagHead, head: h}) }
func (c *collector) Key(_ uint64, k Key) { c.add(entry{tag: tagKey, key: k}) }

func (c *collector) Job(j Job) {
	data := c.at(j.Payload)
	j.Payload = Ref{}
	c.add(entry{tag: tagJob, job: j, data: data})
}

func (c *collector) Move(seq uint64, s Status) {
	c.add(entry{tag: tagMove, job: Job{Seq: seq, Status: s}})
}

func (c *collector) Note(seq uint64, kind NoteKind, at Ref) {
	c.add(entry{tag: tagNote, job: Job{Seq: seq}, kind: kind, data: c.at(at)})
}

func (c *collector) Forget(seq uint64, end queue.State) {
	c.add(entry{tag: tagForget, job: Job{Seq: seq, Status: Status{State: end}}})
}

func (c *collector) Idempotency(_ uint64, e Idempotency) {
	c.add(entry{tag: tagIdempotency, idempotency: e})
}

func (c *collector) DropIdempotency(seq uint64) {
	c.add(entry{tag: tagDropIdempotency, job: Job{Seq: seq}})
}

func (c *collector) Spend(_ uint64, s Spend) { c.add(entry{tag: tagSpend, spend: s}) }

const (
	sampleSeq = 7
	noon      = int64(1_800_000_000 * time.Second)
)

var (
	sampleHeader  = Header{Epoch: sampleSeq, Now: noon, Wall: noon + 3}
	samplePayload = queue.Payload{
		Body: []byte{0, 0xff, 'x'}, ContentType: "image/png", Traceparent: "00-ab-cd-01", Meta: map[string]string{"b": "", "a": "é"},
	}
)

// sample has every kind of record, and a value of its own in every field.
func sample() []entry {
	gate := Gate{
		Jobs: Pace{At: noon + 1, Owed: 2}, Cost: Pace{At: noon + 2, Owed: 1 << 61}, Paused: true,
		Override: queue.Override{
			Rate: algorithms.Rate{N: 5, Period: time.Second}, Burst: 3, CostRate: algorithms.Rate{N: 900, Period: time.Minute}, Weight: 0.5,
		},
	}
	status := Status{
		At: noon + 4, Expires: noon + 5, Attempt: 4, Spared: 1, Lease: math.MaxUint32,
		State: queue.Parked, Priority: queue.High, Flags: Deferrable | Planned | Unsure | HoldsKey,
	}
	return []entry{
		{tag: tagHead, head: Head{
			Gate: gate, Secret: [16]byte([]byte("sixteen byte key")), LastSeq: 300, Floor: 2, PlannedUntil: noon + 6, Closed: true,
		}},
		{tag: tagKey, key: Key{Gate: gate, Name: "ключ", RestUntil: noon + 7}},
		{tag: tagJob, data: string(EncodePayload(&samplePayload)), job: Job{
			Status: status, Seq: 299, Key: "acme", Cost: 1<<53 - 1, Created: noon - 1,
			Notes: Notes{{Frame: 3, Offset: 50, Len: 9}, {Frame: 6, Offset: 70_000, Len: 1}},
		}},
		{tag: tagJob, job: Job{Status: Status{State: queue.Cancelled, Priority: queue.Low}, Seq: 300}},
		{tag: tagMove, job: Job{Seq: 298, Status: status}},
		{tag: tagNote, job: Job{Seq: 297}, kind: Result},
		{tag: tagNote, job: Job{Seq: 297}, kind: LastError, data: "no such user"},
		{tag: tagForget, job: Job{Seq: 12, Status: Status{State: queue.Expired}}},
		{tag: tagIdempotency, idempotency: Idempotency{
			Digest: [16]byte([]byte("a digest of keys")), BodySum: [8]byte([]byte("its body")), Seq: 11, At: noon - 2, End: queue.Done,
		}},
		{tag: tagDropIdempotency, job: Job{Seq: 10}},
		{tag: tagSpend, spend: Spend{
			Counter: Counter{Limit: "partner", Key: "acme", Slot: 1_250_000}, At: noon + 8, Units: 40, Level: 9_000, Until: noon + 9,
		}},
		{tag: tagKey, key: Key{Gate: Gate{Strain: Strain{Failures: 3, Keys: 16, Probing: true, Since: noon - 3, ClimbFrom: noon + 10}}}},
	}
}

func pack(entries []entry, limit int) (frames []Frame) {
	w := NewWriter(sampleSeq, limit)
	for i := range entries {
		entries[i].write(w)
	}
	for f, ok := w.Take(sampleHeader.Now, sampleHeader.Wall); ok; f, ok = w.Take(sampleHeader.Now, sampleHeader.Wall) {
		frames = append(frames, f)
	}
	return frames
}

// The file is what users have on disk, so its records are never written anew.
func TestTheStoredSample(t *testing.T) {
	stored, err := os.ReadFile("testdata/v1.frame")
	if err != nil {
		t.Fatal(err)
	}
	got, h, err := collect(Frame{Seq: sampleSeq, Data: stored})
	if err != nil || h != sampleHeader || !reflect.DeepEqual(got, sample()) {
		t.Errorf("it reads as %+v\n%+v, with the error %v", h, got, err)
	}
	if !bytes.Equal(pack(sample(), 1<<20)[0].Data, stored) {
		t.Error("its records are now written differently, under the same version")
	}
}

func TestRecordsComeBackAtAnyFrameLimit(t *testing.T) {
	for limit := 300; limit < 1200; limit += 7 {
		var got []entry
		for i, f := range pack(sample(), limit) {
			entries, h, err := collect(f)
			if err != nil || h != sampleHeader || f.Seq != sampleSeq+uint64(i) || len(f.Data) > limit {
				t.Fatalf("frame %d of limit %d has %d bytes, the header %+v and the error %v", f.Seq, limit, len(f.Data), h, err)
			}
			got = append(got, entries...)
		}
		if !reflect.DeepEqual(got, sample()) {
			t.Fatalf("at the limit %d the records read back as %+v", limit, got)
		}
	}
}

func TestRecordsWrittenTogetherShareAFrame(t *testing.T) {
	for filler := 0; filler < 4000; filler += 50 {
		w := NewWriter(1, 4096)
		w.Note(1, Result, make([]byte, filler))
		w.Together(600)
		job := w.Job(&sample()[2].job, bytes.Repeat([]byte("x"), 600))
		if frame := w.Idempotency(&sample()[8].idempotency); frame != job.Frame || w.Last() != frame {
			t.Fatalf("after %d bytes, the job is in frame %d and its entry in %d", filler, job.Frame, frame)
		}
		frame, _ := w.Peek(job.Frame)
		if payload, _ := job.In(frame); bytes.Count(payload, []byte("x")) != 600 {
			t.Fatalf("after %d bytes, the payload is not where the writer said", filler)
		}
	}
}

func TestPayloadsComeBack(t *testing.T) {
	for _, want := range []queue.Payload{samplePayload, {Body: []byte{}}} {
		data := EncodePayload(&want)
		if got, err := DecodePayload(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v and the error %v, want %+v", got, err, want)
		}
		for size := range len(data) - len(want.Body) {
			if _, err := DecodePayload(data[:size]); err == nil {
				t.Errorf("a payload cut to %d bytes was read", size)
			}
		}
	}
}
