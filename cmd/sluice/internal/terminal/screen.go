package terminal

import (
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// Size returns the columns and rows of the terminal that w is. It reports false
// for anything else, and for a terminal that cannot move its cursor.
func Size(w io.Writer) (columns, rows int, ok bool) {
	file, ok := w.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" || !obeysEscapes(file) {
		return 0, 0, false
	}
	columns, rows, err := term.GetSize(int(file.Fd()))
	return columns, rows, err == nil && columns > 0 && rows > 0
}

// Is reports whether file is a terminal of any kind.
func Is(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// Status replaces the line that the cursor is on, if w is a terminal. An empty text clears it.
func Status(w io.Writer, text string) {
	if columns, _, ok := Size(w); ok {
		_, _ = io.WriteString(w, "\r"+Clip(text, columns-1)+"\x1b[K") // progress is not worth a failure
	}
}

// Bar draws done out of total in so many cells.
func Bar(done, total, cells int) string {
	full := min(cells, cells*done/max(total, 1))
	return strings.Repeat("█", full) + strings.Repeat("░", cells-full)
}
