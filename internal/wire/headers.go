package wire

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

const metaPrefix = "sluice-meta-"

// ParseHeaders reads a submission from HTTP or NATS headers, whose names may be
// in any letter case. A Sluice-* header that it does not know is refused, since
// a misspelt one would otherwise change the job without a word.
func ParseHeaders(headers map[string][]string, body []byte) (queue.Submission, error) {
	s := queue.Submission{Payload: queue.Payload{Body: body}}
	for name, values := range headers {
		if len(values) == 0 {
			continue
		}
		known, err := parseHeader(&s, name, strings.TrimSpace(values[0]))
		if err != nil {
			return s, err
		}
		if known && len(values) > 1 {
			return s, queue.ErrInvalid.Withf("%.60s is given more than once", name)
		}
	}
	return s, nil
}

func parseHeader(s *queue.Submission, name, value string) (known bool, err error) {
	switch lower := strings.ToLower(name); lower {
	case "content-type":
		s.ContentType, err = value, deferred.CheckForeign(value)
	case "traceparent":
		s.Traceparent = value
	case "idempotency-key":
		err = setIdempotencyKey(s, unquote(value))
	case "nats-msg-id":
		err = setIdempotencyKey(s, value)
	case "sluice-key":
		if s.Key, err = url.PathUnescape(value); err != nil {
			err = queue.ErrInvalid.Withf("Sluice-Key is percent-encoded, so write a literal %% as %%25: %v", err)
		}
	case "sluice-cost":
		s.Cost, err = parseCost("Sluice-Cost", value)
	case "sluice-deferrable":
		s.Deferrable, err = parseDeferrable(value)
	case "sluice-priority":
		s.Priority, err = parsePriority("Sluice-Priority", value)
	case "sluice-delay":
		s.Delay, err = parseDuration("Sluice-Delay", value)
	case "sluice-ttl":
		s.TTL, err = parseTTL("Sluice-TTL", value)
	default:
		if meta, ok := strings.CutPrefix(lower, metaPrefix); ok {
			return true, setMeta(s, meta, value)
		}
		if !strings.HasPrefix(lower, "sluice-") {
			return false, nil
		}
		err = queue.ErrInvalid.Withf("unknown header %.60q: a job takes Sluice-Key, -Cost, -Deferrable, -Priority, -Delay, -TTL and -Meta-*", name)
	}
	return true, err
}

func setIdempotencyKey(s *queue.Submission, key string) error {
	if key != "" && s.IdempotencyKey != "" && key != s.IdempotencyKey {
		return queue.ErrInvalid.Withf("Idempotency-Key and Nats-Msg-Id differ: send one of them")
	}
	if key != "" {
		s.IdempotencyKey = key
	}
	return nil
}

func parseDeferrable(value string) (*bool, error) {
	switch strings.ToLower(value) {
	case "true", "1", "yes", "?1":
		return new(true), nil
	case "false", "0", "no", "?0":
		return new(false), nil
	}
	return nil, queue.ErrInvalid.Withf("Sluice-Deferrable must be true or false, not %.40q", value)
}

var (
	quoter   = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	unquoter = strings.NewReplacer(`\\`, `\`, `\"`, `"`)
)

// unquote reads a value that is either bare or a structured field's string (RFC 9651).
func unquote(value string) string {
	if len(value) < 2 || value[0] != '"' || value[len(value)-1] != '"' {
		return value
	}
	return unquoter.Replace(value[1 : len(value)-1])
}

// Headers is the inverse of [ParseHeaders], for a valid submission.
func Headers(s *queue.Submission) map[string][]string {
	headers := make(map[string][]string)
	set := func(name, value string) {
		if value != "" {
			headers[name] = []string{value}
		}
	}
	set("Content-Type", s.ContentType)
	set("Traceparent", s.Traceparent)
	set("Sluice-Key", url.PathEscape(s.Key))
	set("Sluice-Delay", formatDuration(s.Delay))
	set("Sluice-Ttl", formatDuration(s.TTL))
	if s.IdempotencyKey != "" {
		set("Idempotency-Key", `"`+quoter.Replace(s.IdempotencyKey)+`"`)
	}
	if s.Cost != 0 {
		set("Sluice-Cost", strconv.FormatInt(s.Cost, 10))
	}
	if s.Priority != queue.Normal {
		set("Sluice-Priority", s.Priority.String())
	}
	if s.Deferrable != nil {
		set("Sluice-Deferrable", strconv.FormatBool(*s.Deferrable))
	}
	for name, value := range s.Meta {
		headers[metaPrefix+name] = []string{value}
	}
	return headers
}
