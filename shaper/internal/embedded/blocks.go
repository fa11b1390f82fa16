package embedded

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/minio/highwayhash"
)

// nats-server keeps a stream in numbered block files. It cuts a block short at
// the first record that fails its checksum, and has no way to read past one, so
// this file reads them itself. A record is, in little-endian numbers:
//
//	length (4), sequence (8), time (8), subject's length (2), subject,
//	[headers' length (4), headers,] data, checksum (8)
const (
	recordHeader   = 22
	recordChecksum = 8
	hasHeadersBit  = 1 << 31 // in the length
	notAMessage    = 3 << 62 // in the sequence: the record marks a message as removed
)

// A message is one record of a block that holds a message.
type message struct {
	seq    uint64
	offset int // of its data
	size   int
}

// A span is a part of a block in which no record passes its checksum.
type span struct {
	from, to int
}

// A block is what one file of a stream holds.
type block struct {
	path     string
	data     []byte
	sum      hash.Hash64
	messages []message
	damage   []span
}

// blockFiles returns the numbers of the blocks in a stream's directory, in order.
func blockFiles(dir string) (numbers []int, err error) {
	entries, err := os.ReadDir(filepath.Join(dir, "msgs"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		stem, isBlock := strings.CutSuffix(entry.Name(), ".blk")
		if number, err := strconv.Atoi(stem); isBlock && err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// eachBlock reads the blocks of the named stream from dir, in order. A block is valid only during its call.
func eachBlock(dir, stream string, visit func(b *block, last bool) error) error {
	numbers, err := blockFiles(dir)
	if err != nil {
		return err
	}
	var buffer bytes.Buffer
	for i, number := range numbers {
		b := &block{path: filepath.Join(dir, "msgs", fmt.Sprint(number, ".blk"))}
		if err := readInto(&buffer, b.path); err != nil {
			return err
		}
		b.data, b.sum = buffer.Bytes(), checksummer(fmt.Sprint(stream, "-", number))
		b.parse()
		if err := visit(b, i == len(numbers)-1); err != nil {
			return err
		}
	}
	return nil
}

func readInto(buffer *bytes.Buffer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	buffer.Reset()
	if info, err := file.Stat(); err == nil {
		buffer.Grow(int(info.Size()) + bytes.MinRead)
	}
	_, err = buffer.ReadFrom(file)
	return err
}

func checksummer(name string) hash.Hash64 {
	key := sha256.Sum256([]byte(name))
	sum, _ := highwayhash.New64(key[:]) // fails only for a key of another length
	return sum
}

// parse finds the messages and the damage. After a bad record it goes on at the next good one.
func (b *block) parse() {
	var last uint64
	for at := 0; at < len(b.data); {
		m, length := b.recordAt(at)
		if length > 0 {
			at += length
			if m.seq&notAMessage == 0 && m.seq > last {
				b.messages, last = append(b.messages, m), m.seq
			}
			continue
		}
		bad := span{from: at}
		for at++; at < len(b.data) && !b.resumesAt(at); {
			at++
		}
		bad.to = at
		b.damage = append(b.damage, bad)
	}
}

// resumesAt reports whether a good record begins at the offset. It looks at the
// record's time first, or a search would checksum megabytes for every few bytes.
func (b *block) resumesAt(at int) bool {
	if len(b.data)-at < recordHeader {
		return false
	}
	const year2020, year2200 = 1_577_836_800e9, 7_258_118_400e9
	seq, stored := binary.LittleEndian.Uint64(b.data[at+4:]), binary.LittleEndian.Uint64(b.data[at+12:])
	if seq&^notAMessage >= 1<<48 || stored != 0 && (stored < year2020 || stored > year2200) {
		return false
	}
	_, length := b.recordAt(at)
	return length > 0
}

// recordAt returns the record at an offset and its length, which is 0 if it is not whole.
func (b *block) recordAt(at int) (m message, length int) {
	return parseRecord(b.data[at:], at, b.sum)
}

func parseRecord(rest []byte, at int, sum hash.Hash64) (m message, length int) {
	if len(rest) < recordHeader+recordChecksum {
		return m, 0
	}
	word := binary.LittleEndian.Uint32(rest)
	length = int(word &^ hasHeadersBit)
	subjectEnd := recordHeader + int(binary.LittleEndian.Uint16(rest[20:]))
	summed, data, end := subjectEnd, subjectEnd, length-recordChecksum
	if word&hasHeadersBit != 0 {
		summed += 4
	}
	if length > len(rest) || summed > end {
		return m, 0
	}
	if word&hasHeadersBit != 0 {
		data = summed + int(binary.LittleEndian.Uint32(rest[subjectEnd:]))
	}
	sum.Reset()
	sum.Write(rest[4:20])
	sum.Write(rest[recordHeader:subjectEnd])
	sum.Write(rest[summed:end])
	// The checksum leaves out the headers' length, so that is held against how headers end.
	headersFit := data == subjectEnd || data <= end && bytes.HasSuffix(rest[:data], []byte("\r\n\r\n"))
	if !headersFit || !bytes.Equal(sum.Sum(nil), rest[end:length]) {
		return m, 0
	}
	return message{seq: binary.LittleEndian.Uint64(rest[4:]), offset: at + data, size: end - data}, length
}

// looksTorn reports whether a span is what a write leaves that was cut off: the
// end of the file, with less than the record that it announces, or with zeros.
func (b *block) looksTorn(s span) bool {
	rest := b.data[s.from:]
	switch {
	case s.to < len(b.data):
		return false
	case len(rest) < recordHeader:
		return true
	}
	// The checksum leaves out the length, so a whole record whose length is damaged still passes it.
	whole := bytes.Clone(rest)
	binary.LittleEndian.PutUint32(whole, uint32(len(rest))|hasHeadersBit)
	if _, length := parseRecord(whole, s.from, b.sum); length > 0 {
		return false
	}
	return int(binary.LittleEndian.Uint32(rest)&^hasHeadersBit) > len(rest) || bytes.HasSuffix(rest, make([]byte, recordChecksum))
}

// metaIsWhole reports whether nats-server would accept the description of the stream in dir.
func metaIsWhole(dir, stream string) (bool, error) {
	meta, metaErr := os.ReadFile(filepath.Join(dir, "meta.inf"))
	want, sumErr := os.ReadFile(filepath.Join(dir, "meta.sum"))
	if err := cmp.Or(metaErr, sumErr); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	sum := checksummer(stream)
	sum.Write(meta)
	return hex.EncodeToString(sum.Sum(nil)) == string(want), nil
}
