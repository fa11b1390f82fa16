package express

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A response is an [http.ResponseWriter] that keeps all until the handler returns.
type response struct {
	header   http.Header
	status   int
	body     []byte
	date     string
	deadline time.Time // for the one write; zero unless the handler set one

	fields []field
	text   []byte
}

type field struct {
	name   string
	values []string
}

func (w *response) reset() {
	clear(w.header)
	w.status, w.body, w.deadline = 0, w.body[:0], time.Time{}
}

func (w *response) Header() http.Header    { return w.header }
func (w *response) WriteHeader(status int) { w.status = cmp.Or(w.status, status) }

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.body = append(w.body, p...)
	return len(p), nil
}

// SetWriteDeadline is for [http.ResponseController]. Without one, the server's IdleTimeout bounds the write.
func (w *response) SetWriteDeadline(deadline time.Time) error {
	w.deadline = deadline
	return nil
}

// closes reports whether the handler has made its answer the last of the connection.
func (w *response) closes() bool { return slices.Contains(w.header["Connection"], "close") }

// finish returns the answer as it is sent. The last of a connection says so.
func (w *response) finish(last bool) []byte {
	w.WriteHeader(http.StatusOK)
	w.text = strconv.AppendInt(append(w.text[:0], "HTTP/1.1 "...), int64(w.status), 10)
	w.text = append(append(append(w.text, ' '), http.StatusText(w.status)...), "\r\n"...)

	w.fields = w.fields[:0]
	for name, values := range w.header {
		w.fields = append(w.fields, field{name, values})
	}
	slices.SortFunc(w.fields, func(a, b field) int { return strings.Compare(a.name, b.name) })
	for _, f := range w.fields {
		for _, value := range f.values {
			w.writeField(f.name, value)
		}
	}
	w.writeField("Date", w.date)
	if w.header["Content-Length"] == nil {
		w.writeField("Content-Length", strconv.Itoa(len(w.body)))
	}
	if last && !w.closes() {
		w.writeField("Connection", "close")
	}
	w.text = append(append(w.text, "\r\n"...), w.body...)
	return w.text
}

func (w *response) writeField(name, value string) {
	w.text = append(append(w.text, name...), ": "...)
	for _, b := range []byte(value) {
		if b == '\r' || b == '\n' {
			b = ' '
		}
		w.text = append(w.text, b)
	}
	w.text = append(w.text, "\r\n"...)
}
