package terminal

import (
	"io"
	"strings"
)

// A Table lines up rows of cells. The zero Table is empty and ready.
type Table struct {
	rows   [][]string
	widths []int // kept across flushes, so that a long listing stays in line
}

// Row adds a row, and escapes what does not print in it.
func (t *Table) Row(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		row[i] = Escape(cell)
		t.widths[i] = max(t.widths[i], textCells(row[i]))
	}
	t.rows = append(t.rows, row)
}

// Field adds a row of a name and a value, unless the value is empty.
func (t *Table) Field(name, value string) {
	if value != "" {
		t.Row(name, value)
	}
}

// Lines removes the rows, and returns them laid out.
func (t *Table) Lines() []string {
	lines := make([]string, len(t.rows))
	for n, row := range t.rows {
		var line strings.Builder
		for i, cell := range row {
			line.WriteString(cell)
			line.WriteString(strings.Repeat(" ", t.widths[i]-textCells(cell)+2))
		}
		lines[n] = strings.TrimRight(line.String(), " ")
	}
	t.rows = nil
	return lines
}

// Flush removes the rows, and writes them.
func (t *Table) Flush(w io.Writer) error {
	_, err := io.WriteString(w, strings.Join(append(t.Lines(), ""), "\n"))
	return err
}
