package embedded

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
)

// The file of marks has a slot of one disk sector for each queue. docs/storage.md gives the layout.
const (
	marksFile = "marks"
	markMagic = "SLM\x01" // with the version
	slotBytes = 512
	slotHead  = 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A mark says how far a stream had got when it last acknowledged a frame.
type mark struct {
	slot  int64
	frame uint64
	data  []byte
}

// marks is that file. It is written after each append and synced only at the
// end, so a mark outlives a killed process, and after a power loss may be old.
// Either way the stream must reach at least as far.
type marks struct {
	mu       sync.Mutex
	file     *os.File // nil if it is only read
	byStream map[string]*mark
	slots    int64
}

// readMarks passes over a slot that is not whole, which then counts as no mark.
func readMarks(dir string) (*marks, error) {
	data, err := os.ReadFile(filepath.Join(dir, marksFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	m := &marks{byStream: make(map[string]*mark)}
	for ; len(data) >= slotBytes; data, m.slots = data[slotBytes:], m.slots+1 {
		slot := data[:slotBytes]
		name, size := int(binary.LittleEndian.Uint16(slot[16:])), int(binary.LittleEndian.Uint16(slot[18:]))
		if string(slot[:4]) == markMagic && binary.LittleEndian.Uint32(slot[4:]) == crc32.Checksum(slot[8:], castagnoli) && slotHead+name+size <= slotBytes {
			m.byStream[string(slot[slotHead:][:name])] = &mark{m.slots, binary.LittleEndian.Uint64(slot[8:]), bytes.Clone(slot[slotHead+name:][:size])}
		}
	}
	return m, nil
}

func openMarks(dir string) (m *marks, err error) {
	if m, err = readMarks(dir); err == nil {
		m.file, err = os.OpenFile(filepath.Join(dir, marksFile), os.O_WRONLY|os.O_CREATE, 0o600)
	}
	return m, err
}

// of returns the mark of a stream, which is zero if it has none.
func (m *marks) of(stream string) mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	if known := m.byStream[stream]; known != nil {
		return *known
	}
	return mark{}
}

func (m *marks) set(stream string, frame uint64, data []byte) error {
	if slotHead+len(stream)+len(data) > slotBytes {
		return fmt.Errorf("a mark of %d bytes does not fit its slot", len(data))
	}
	var slot [slotBytes]byte
	copy(slot[:], markMagic)
	binary.LittleEndian.PutUint64(slot[8:], frame)
	binary.LittleEndian.PutUint16(slot[16:], uint16(len(stream)))
	binary.LittleEndian.PutUint16(slot[18:], uint16(len(data)))
	copy(slot[slotHead+copy(slot[slotHead:], stream):], data)
	binary.LittleEndian.PutUint32(slot[4:], crc32.Checksum(slot[8:], castagnoli))

	m.mu.Lock()
	known := m.byStream[stream]
	if known == nil {
		known = &mark{slot: m.slots}
		m.byStream[stream], m.slots = known, m.slots+1
	}
	known.frame, known.data = frame, data
	m.mu.Unlock()
	_, err := m.file.WriteAt(slot[:], known.slot*slotBytes)
	return err
}

func (m *marks) close() error { return errors.Join(m.file.Sync(), m.file.Close()) }
