package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/internal/units"
)

const (
	maxLineBytes = units.MiB
	// The head of a file, from which its format and columns are learnt, ends at either bound.
	headLines = 1000
	headBytes = 4 * units.MiB
)

type line struct {
	number int
	text   string
	cut    bool // it is longer than maxLineBytes, and text is its beginning
}

func (l line) isComment() bool { return strings.HasPrefix(strings.TrimSpace(l.text), "#") }

// A text is the lines of a file, in UTF-8 if the file says or is told how to get there.
type text struct {
	scanner *bufio.Scanner
	close   func()
	ahead   []line // read from the scanner, and not yet taken
	number  int
	// cut says that the scanner's token is the beginning of a long line, and skipping that its end is still to come.
	cut, skipping bool
	err           error
}

// CheckEncoding returns an error unless name is one for [Options.Encoding].
func CheckEncoding(name string) error {
	if _, err := htmlindex.Get(name); name != "" && err != nil {
		return fmt.Errorf("%.40q is not an encoding: write a name such as windows-1252, latin1, shift_jis or utf-16le", name)
	}
	return nil
}

func openText(r io.Reader, encoding string) (*text, error) {
	t := &text{close: func() {}}
	r, err := t.decompress(bufio.NewReader(r))
	if err != nil {
		return nil, err
	}
	plain := bufio.NewReader(r)
	start, err := plain.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		t.close()
		return nil, fmt.Errorf("cannot read it: %w", err)
	}
	r = plain
	if wide := spelling.WideEncoding(start); wide != nil {
		r = wide.NewDecoder().Reader(plain)
	} else if named, err := htmlindex.Get(encoding); err == nil && !bytes.HasPrefix(start, []byte("\ufeff")) {
		r = named.NewDecoder().Reader(plain)
	}
	t.scanner = bufio.NewScanner(r)
	t.scanner.Buffer(make([]byte, 64*units.KiB), 2*maxLineBytes)
	t.scanner.Split(t.splitLine)
	for size := 0; len(t.ahead) < headLines && size < headBytes; {
		l, ok := t.scan()
		if !ok {
			break
		}
		t.ahead, size = append(t.ahead, l), size+len(l.text)
	}
	return t, nil
}

func (t *text) decompress(r *bufio.Reader) (io.Reader, error) {
	start, err := r.Peek(6)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("cannot read it: %w", err)
	}
	begins := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }
	switch {
	case begins("\x1f\x8b"):
		return gzip.NewReader(r)
	case begins("BZh") && bytes.HasSuffix(start, []byte("1A")):
		return bzip2.NewReader(r), nil
	case begins("\x28\xb5\x2f\xfd"):
		z, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err == nil {
			t.close = z.Close
		}
		return z, err
	case begins("PK\x03\x04"), begins("\xd0\xcf\x11\xe0"):
		return nil, errors.New("it is a spreadsheet or a zip archive: save it as CSV, or unpack it")
	case begins("\xfd7zXZ"):
		return nil, errors.New("it is compressed with xz: pipe it in through xzcat")
	case begins("PAR1"):
		return nil, errors.New("it is a Parquet file: export it as CSV or JSON Lines")
	}
	return r, nil
}

// splitLine ends a line at LF, CR, or CRs and an LF. Of a long line it gives the beginning.
func (t *text) splitLine(data []byte, atEOF bool) (advance int, token []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	advance = end + 1
	if end >= 0 && data[end] == '\r' {
		rest := bytes.TrimLeft(data[end:], "\r")
		if len(rest) == 0 && !atEOF && len(data) < 2*maxLineBytes {
			return 0, nil, nil
		}
		if len(rest) > 0 && rest[0] == '\n' {
			advance = len(data) - len(rest) + 1
		}
	}
	switch {
	case end >= 0:
	case len(data) > maxLineBytes || atEOF && len(data) > 0:
		end, advance = len(data), len(data)
	default:
		return 0, nil, nil
	}
	t.cut, t.skipping = end > maxLineBytes, end == advance
	return advance, data[:end], nil
}

func (t *text) scan() (line, bool) {
	for t.skipping && t.scanner.Scan() {
		continue
	}
	if !t.scanner.Scan() {
		if err := t.scanner.Err(); err != nil {
			t.err = fmt.Errorf("it is damaged or cut short after line %d: %w", t.number, err)
		}
		return line{}, false
	}
	t.number++
	// Files that were joined have a byte-order mark, or DOS's end mark, at each seam.
	return line{t.number, strings.Trim(t.scanner.Text(), "\ufeff\x1a\x00"), t.cut}, true
}

// head returns the first lines that have not been taken.
func (t *text) head() []line { return t.ahead }

func (t *text) next() (line, bool) {
	if len(t.ahead) == 0 {
		return t.scan()
	}
	l := t.ahead[0]
	t.ahead = t.ahead[1:]
	return l, true
}

// peek returns the line that is so many after the next.
func (t *text) peek(skip int) (line, bool) {
	for len(t.ahead) <= skip {
		l, ok := t.scan()
		if !ok {
			return line{}, false
		}
		t.ahead = append(t.ahead, l)
	}
	return t.ahead[skip], true
}

// dropThrough takes the lines up to the one with the given number.
func (t *text) dropThrough(number int) {
	if i := slices.IndexFunc(t.ahead, func(l line) bool { return l.number == number }); i >= 0 {
		t.ahead = t.ahead[i+1:]
	}
}
