package wire

import (
	"net/http"
	"strconv"
)

// WriteJSON sends a whole answer that is already encoded.
func WriteJSON(w http.ResponseWriter, status int, contentType string, data []byte) error {
	header := w.Header()
	header["Content-Type"] = []string{contentType}
	header["Content-Length"] = []string{strconv.Itoa(len(data))}
	header["X-Content-Type-Options"] = []string{"nosniff"}
	w.WriteHeader(status)
	_, err := w.Write(data)
	return err
}

// WriteProblem answers with err as a problem (RFC 9457). A client that has gone is nobody's fault.
func WriteProblem(w http.ResponseWriter, err error) {
	problem := ProblemOf(err)
	problem.Title = http.StatusText(problem.Status)
	if problem.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.FormatInt(problem.RetryAfter, 10))
	}
	data, _ := Marshal(problem) // strings and numbers cannot fail
	_ = WriteJSON(w, problem.Status, "application/problem+json", data)
}
