package config

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/outflow"
	"github.com/sluice/sluice/shaper/internal/route"
)

const (
	// pushInFlight is the default max_in_flight of a queue that pushes, where each job takes a connection.
	pushInFlight      = 1000
	defaultMaxPending = 10
	mostPending       = 4000 // publishes that nats.go lets wait for an answer
	// A source needs idempotency keys to outlast a redelivery.
	sourceKeep, sourceKeepCount = time.Minute, 1000
)

// An Outflow is a queue's deliver and source sections. Relay and Source lack their Broker.
type Outflow struct {
	Webhook *outflow.Webhook
	Relay   *outflow.Relay
	Source  *outflow.Source
}

// Delivers reports whether Sluice sends the queue's jobs out itself.
func (o Outflow) Delivers() bool { return o.Webhook != nil || o.Relay != nil }

func (o *Outflow) readDeliver(v *value) {
	if !v.notScalar("a section with http or jetstream") {
		return
	}
	v.fields([]field{
		{"http", func(v *value) { o.Webhook = readWebhook(v) }},
		{"jetstream", func(v *value) { o.Relay = readRelay(v) }},
	})
	if (o.Webhook != nil) == (o.Relay != nil) && !v.failed && !v.unreadable("http") && !v.unreadable("jetstream") {
		v.report("must have one of http and jetstream: leave it out for consumers that pull")
	}
}

// fit adjusts and checks the rest of the queue that v describes.
func (o *Outflow) fit(v *value, c *queue.Config) {
	if o.Webhook != nil && !v.has("max_in_flight") {
		c.MaxInFlight = pushInFlight
	}
	if o.Source != nil && (c.Keep.Idempotency < sourceKeep || c.Keep.IdempotencyCount < sourceKeepCount) {
		v.reportAt([]string{"keep"}, fmt.Sprintf(
			"a source knows a redelivery by its idempotency key: idempotency must be 1m or more, and idempotency_count %d or more", sourceKeepCount))
	}
}

// need reports each of the fields that was not written.
func (v *value) need(example string, names ...string) {
	for _, name := range names {
		if !v.has(name) && !v.unreadable(name) {
			v.reportAt([]string{name}, "is missing: write a section such as "+example)
		}
	}
}

func readWebhook(v *value) *outflow.Webhook {
	const example = `{url: "https://example.com/hook"}`
	var w outflow.Webhook
	if !v.notScalar("a section such as " + example) {
		return &w
	}
	v.fields([]field{
		{"url", func(v *value) { w.URL, _ = confidential(v, "a URL", parseHookURL) }},
		{"secrets", func(v *value) { w.Secrets = readSecrets(v) }},
		{"headers", func(v *value) { w.Headers = readHookHeaders(v) }},
		{"timeout", duration.nonZero("30s").into(&w.Timeout)},
	})
	v.need(example, "url")
	return &w
}

func parseHookURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsFunc(text, unicode.IsSpace) {
		return nil, errors.New("must be an http or https URL, such as https://example.com/hook, with special characters percent-encoded")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return nil, errors.New("must have a port from 1 to 65535")
	}
	return u, nil
}

func readSecrets(v *value) (secrets []outflow.Secret) {
	const want = `a list such as ["${HOOK_SECRET}"]`
	if v.notScalar(want) {
		v.list(want, func(item *value) {
			if secret, ok := confidential(item, "a secret", outflow.ParseSecret); ok {
				secrets = append(secrets, secret)
			}
		})
	}
	return secrets
}

var reservedHeaders = []string{
	"Host", "Connection", "Content-Length", "Transfer-Encoding", "Upgrade",
	"Idempotency-Key", "Webhook-Id", "Webhook-Timestamp", "Webhook-Signature",
}

func readHookHeaders(v *value) http.Header {
	const want = `a section such as {Authorization: "Bearer ${API_KEY}"}`
	headers := http.Header{}
	if !v.notScalar(want) {
		return headers
	}
	v.each(want, func(h *value) {
		text, _ := confidential(h, "the header's value", func(text string) (string, error) {
			if strings.ContainsFunc(text, unicode.IsControl) {
				return "", errors.New("must be one line of text")
			}
			return text, nil
		})
		switch name := http.CanonicalHeaderKey(h.key); {
		case !route.IsToken(name):
			h.report("is not the name of a header")
		case slices.Contains(reservedHeaders, name):
			h.report("is set by Sluice: remove it")
		default:
			headers.Add(name, text)
		}
	})
	return headers
}
