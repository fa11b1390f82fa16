package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// separators are in the order of how unlikely each is to be part of a value.
	separators = "\t;|, "
	// maxPreamble is how many lines may come before the header.
	maxPreamble = 50
	// maxCellLines is how many further lines a quoted cell may run over.
	maxCellLines = 200
)

var errOpenQuote = errors.New("a quote is opened and not closed")

// A table is rows of separated cells under a header.
//
// It does not use encoding/csv, in which one stray quote takes all the lines
// up to the next with it, uncounted.
type table struct {
	text      *text // nil while lines are only being looked at
	separator byte
	header    []string
	cells     []cell
	written   int // the cells of the last row, with the empty ones at its end
}

// newTable takes the lines up to and with the header.
func newTable(trace *Trace, text *text, head []line, opts *Options) (*table, error) {
	t, at := findHeader(head, opts)
	if t == nil {
		return nil, fmt.Errorf("line %d is not a header, a JSON object or a line of an access log: %.80q\n"+
			"If it is a row of a table, put a line above it that names the columns, such as time,user", head[0].number, head[0].text)
	}
	trace.notef(at, "%s above the header passed over")
	text.dropThrough(head[at].number)
	return t, nil
}

// findHeader returns the line and the separator that look most like a header:
// it holds no time, and the lines below have as many cells and do hold one.
func findHeader(head []line, opts *Options) (best *table, at int) {
	most := 0
	for i, l := range head[:min(len(head), maxPreamble)] {
		for _, separator := range []byte(separators) {
			t := &table{separator: separator}
			if t.cut(l.text) != nil || len(t.cells) == 0 || holdsTime(t.cells) {
				continue
			}
			for _, c := range t.cells {
				t.header = append(t.header, c.text)
			}
			t.header[0] = strings.TrimLeft(t.header[0], "# ")
			if score := t.score(head[i+1:min(len(head), i+21)], opts); score > most {
				best, at, most = t, i, score
			}
		}
		if holdsRow(best, l) {
			break // a header further down belongs to a file that was appended
		}
	}
	return best, at
}

func holdsRow(t *table, l line) bool {
	if t == nil || len(t.header) < 2 {
		return false
	}
	cells, err := t.split(l)
	return err == nil && holdsTime(cells) && len(timeColumns(t.header)) > 0
}

func (t *table) score(below []line, opts *Options) int {
	fitting, timed, named := 0, 0, 0
	for _, l := range below {
		if cells, err := t.split(l); err == nil {
			if fitting++; holdsTime(cells) {
				timed++
			}
		}
	}
	for _, name := range slices.Concat(opts.Time, opts.Key, opts.Cost) {
		if _, err := findColumn(t.header, name); err == nil {
			named++
		}
	}
	if len(timeColumns(t.header)) > 0 {
		named++
	}
	filled := len(slices.DeleteFunc(slices.Clone(t.header), func(name string) bool { return name == "" }))
	numeric := slices.ContainsFunc(t.header, func(name string) bool { return name != "" && strings.Trim(name, "0123456789.") == "" })
	if named == 0 && (numeric || timed == 0 && (filled < 2 || fitting == 0 || t.separator == ' ')) {
		return 0
	}
	if t.separator == ' ' && fitting == 0 {
		return 0
	}
	// Shares, since a line higher up has more below it.
	return 1 + 40*named + 100*(fitting+timed)/max(1, len(below)) + 10*min(filled, 5)
}

func holdsTime(cells []cell) bool {
	return slices.ContainsFunc(cells, func(c cell) bool { return looksLikeTime(c.text) })
}

func (t *table) columns() []string { return t.header }

func (t *table) split(l line) ([]cell, error) {
	err := t.cut(l.text)
	if errors.Is(err, errOpenQuote) && t.text != nil {
		err = t.cutLines(l.text)
	}
	switch {
	case err != nil:
		return nil, err
	case len(t.cells) == 0:
		return nil, errNoRow
	case len(t.cells) > len(t.header):
		return nil, fmt.Errorf("it has %d cells and the header has %d: quote a value that holds %q", len(t.cells), len(t.header), t.separator)
	case t.written < len(t.header):
		return nil, fmt.Errorf("it has %d of the header's %d cells", t.written, len(t.header))
	case slices.EqualFunc(t.cells, t.header, func(c cell, name string) bool { return c.text == name }):
		return nil, errNoRow // the header of a file that was appended
	}
	for len(t.cells) < len(t.header) {
		t.cells = append(t.cells, cell{})
	}
	return t.cells, nil
}

// cutLines reads a row with a quoted cell that runs over several lines. It takes them only if they make one.
func (t *table) cutLines(row string) error {
	for n := range maxCellLines {
		l, ok := t.text.peek(n)
		if row += "\n" + l.text; !ok || len(row) > maxLineBytes {
			break
		}
		if !strings.Contains(l.text, `"`) {
			continue
		}
		if err := t.cut(row); err == nil && len(t.cells) <= len(t.header) && t.written >= len(t.header) {
			t.text.dropThrough(l.number)
			return nil
		} else if !errors.Is(err, errOpenQuote) {
			break
		}
	}
	return errOpenQuote
}

// cut sets cells, without the space around each or the empty ones at the end.
func (t *table) cut(row string) error {
	t.cells = t.cells[:0]
	for more := true; more; {
		var text string
		if row = strings.TrimLeft(row, " "); strings.HasPrefix(row, `"`) {
			end := closingQuote(row)
			if end < 0 {
				return errOpenQuote
			}
			var stray string
			text = strings.ReplaceAll(row[1:end], `""`, `"`)
			if stray, row, more = strings.Cut(row[end+1:], string(t.separator)); strings.TrimSpace(stray) != "" {
				return errors.New(`text follows a closing quote: write a quote inside a quoted value as ""`)
			}
		} else {
			text, row, more = strings.Cut(row, string(t.separator))
		}
		t.cells = append(t.cells, cell{text: strings.TrimSpace(text)})
	}
	t.written = len(t.cells)
	for len(t.cells) > 0 && t.cells[len(t.cells)-1].text == "" {
		t.cells = t.cells[:len(t.cells)-1]
	}
	return nil
}

func closingQuote(row string) int {
	for i := 1; i < len(row); i++ {
		if row[i] == '"' {
			if i++; i == len(row) || row[i] != '"' {
				return i - 1
			}
		}
	}
	return -1
}
