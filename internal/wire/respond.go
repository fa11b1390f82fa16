package wire

import (
	"net/http"
	"strconv"
)

// WriteJSON sends a whole answer that is already encoded.
func WriteJSON(w http.ResponseWriter, status int, contentType string, data []byte) error {
	header, values := w.Header(), []string{contentType, strconv.Itoa(len(data)), "nosniff"} // one allocation for all
	header["Content-Type"] = values[0:1:1]
	header["Content-Length"] = values[1:2:2]
	header["X-Content-Type-Options"] = values[2:3:3]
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
