package outflow

import (
	"encoding/json"
	"net/url"
	"strings"
	"unicode"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue"
)

// The meta entries that a source gives a job.
const (
	metaSubject = "source-subject"
	metaHeaders = "source-headers" // the message's own headers, in JSON
)

// describe sets the headers that go with a job's body, as a submission would have them.
func describe(job *queue.Job, set func(name, value string)) {
	for _, h := range [...][2]string{{"Content-Type", job.ContentType}, {"traceparent", job.Traceparent}, {"Sluice-Key", url.PathEscape(job.Key)}} {
		if h[1] != "" {
			set(h[0], h[1])
		}
	}
	for name, value := range job.Meta {
		if name != metaHeaders {
			set("Sluice-Meta-"+name, value)
		}
	}
}

// ownHeader reports whether a message's header means nothing to NATS and has no field in a job.
func ownHeader(name string) bool {
	name = strings.ToLower(name)
	return !strings.HasPrefix(name, "nats-") && !strings.HasPrefix(name, "sluice-") && name != "content-type" && name != "traceparent"
}

// sourceHeaders returns the headers that a source kept. Any producer can write
// the meta entry, so what could not have come from a source is left out.
func sourceHeaders(job *queue.Job) nats.Header {
	var kept nats.Header
	_ = json.Unmarshal([]byte(job.Meta[metaHeaders]), &kept) // absent or malformed is none
	h := nats.Header{}
	for name, values := range kept {
		badName := name == "" || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r) })
		badValue := strings.ContainsFunc(strings.Join(values, ""), func(r rune) bool { return r != '\t' && unicode.IsControl(r) })
		// nats.go takes an empty message with a status for the server's own.
		swallowed := name == "Status" && len(job.Body) == 0
		if ownHeader(name) && !badName && !badValue && !swallowed {
			h[name] = values
		}
	}
	return h
}
