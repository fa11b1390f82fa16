// Package lines reads text a line at a time, however an editor or a shell saved
// it: in UTF-8, UTF-16 or UTF-32, with any byte-order mark and line ending.
package lines

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/internal/units"
)

const bufferBytes = 256 * units.KiB

// A Line is UTF-8 text without its ending. Numbers start at 1, and count blank lines too.
type Line struct {
	Number int
	Text   []byte
}

// A Reader returns the lines that are not blank. It never waits for more input
// than a line's own, so it can follow a pipe.
type Reader struct {
	in      *bufio.Reader
	limit   int
	number  int
	wide    bool
	afterCR bool
}

// NewReader returns a reader that refuses a line of more than limit bytes.
func NewReader(in io.Reader, limit int) *Reader {
	return &Reader{in: bufio.NewReaderSize(in, bufferBytes), limit: limit}
}

// Next returns the next line, or [io.EOF]. A line that is not text is an error:
// a legacy code page is never guessed at, since a wrong guess would change a job.
func (r *Reader) Next() (Line, error) {
	if r.number == 0 {
		r.detectEncoding()
	}
	for {
		r.number++
		text, err := r.scan()
		if errors.Is(err, io.EOF) {
			text = bytes.TrimSuffix(text, []byte("\x1a")) // what the Windows copy command appends
		} else if err != nil {
			return Line{}, fmt.Errorf("line %d: %w", r.number, err)
		}
		text = bytes.TrimLeft(text, "\ufeff") // on any line, as files get joined
		switch {
		case r.wide && bytes.Contains(text, []byte("\ufffd")):
			return Line{}, fmt.Errorf("line %d is damaged UTF-16 or UTF-32: save the file as UTF-8", r.number)
		case bytes.IndexByte(text, 0) >= 0:
			return Line{}, fmt.Errorf("line %d has a zero byte, so it is not text: unpack a compressed file, or send it --whole", r.number)
		case !utf8.Valid(text):
			return Line{}, fmt.Errorf("line %d is not UTF-8, so the file may be in a legacy code page: save it as UTF-8", r.number)
		case len(bytes.TrimSpace(text)) > 0:
			return Line{r.number, text}, nil
		case err != nil:
			return Line{}, io.EOF
		}
	}
}

// Ready reports whether Next has a whole line without reading.
func (r *Reader) Ready() bool {
	held, _ := r.in.Peek(r.in.Buffered()) // cannot fail
	return bytes.ContainsAny(bytes.TrimLeft(held, " \t\r\n"), "\r\n")
}

func (r *Reader) detectEncoding() {
	// A read that fails here fails again in scan.
	if start, _ := r.in.Peek(2); spelling.WideEncoding(start) != nil {
		start, _ = r.in.Peek(4)
		r.in, r.wide = bufio.NewReaderSize(spelling.WideEncoding(start).NewDecoder().Reader(r.in), bufferBytes), true
	}
}

// scan reads up to LF, CRLF or CR.
func (r *Reader) scan() (text []byte, err error) {
	for {
		b, err := r.in.ReadByte()
		afterCR := r.afterCR
		r.afterCR = b == '\r'
		switch {
		case err != nil:
			return text, err
		case b == '\n' && afterCR:
		case b == '\n', b == '\r':
			return text, nil
		case len(text) == r.limit:
			return nil, fmt.Errorf("it is longer than %s", units.FormatSize(int64(r.limit)))
		default:
			text = append(text, b)
		}
	}
}
