package outflow

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/queue"
)

const (
	minSecretBytes = 24 // as Standard Webhooks asks
	excerptBytes   = 200
	// shortestHidden keeps a value such as "1" from being taken for a credential.
	shortestHidden = 4
)

// A Webhook is a [Pusher] that posts each job's body to one URL, signed as the
// Standard Webhooks specification says.
type Webhook struct {
	URL       *url.URL // a user and password are sent as basic authentication
	Secrets   []Secret // each signs every request, so that a receiver can move from one to the next
	Headers   http.Header
	Timeout   time.Duration
	Transport http.RoundTripper // optional
}

// A Secret is a signing key.
type Secret []byte

// ParseSecret reads base64, with or without the prefix "whsec_". Its error does not repeat the text.
func ParseSecret(text string) (Secret, error) {
	key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimPrefix(text, "whsec_"), "="))
	if err != nil || len(key) < minSecretBytes {
		return nil, errors.New("must be whsec_ and the base64 of 24 or more random bytes: make one with echo whsec_$(openssl rand -base64 32)")
	}
	return key, nil
}

// Run implements [Runner].
func (w *Webhook) Run(ctx context.Context, q Queue) {
	hide := w.hider()
	p := Pusher{Request: w.request, Timeout: w.Timeout, Transport: w.Transport, Result: func(r *Response, s *queue.Settlement) {
		if s.Outcome == queue.OutcomeDone {
			return
		}
		if said := strings.TrimSpace(hide.Replace(string(r.Kept))); said != "" {
			s.Error += fmt.Sprintf(": %.*q", excerptBytes, said)
		}
	}}
	p.Run(ctx, q)
}

// hider takes out whatever might be a credential, since error pages often repeat the request.
func (w *Webhook) hider() *strings.Replacer {
	password, _ := w.URL.User.Password()
	hidden := []string{w.URL.RequestURI(), w.URL.EscapedPath(), w.URL.Path, w.URL.RawQuery, w.URL.User.Username(), password}
	hidden = append(hidden, strings.TrimPrefix(w.basicAuth(), "Basic "))
	for _, values := range w.URL.Query() {
		hidden = append(hidden, values...)
	}
	for _, values := range w.Headers {
		for _, value := range values {
			hidden = append(hidden, value, value[strings.LastIndexByte(value, ' ')+1:])
		}
	}
	slices.SortFunc(hidden, func(a, b string) int { return len(b) - len(a) })
	var pairs []string
	for _, text := range hidden {
		if len(text) >= shortestHidden {
			pairs = append(pairs, text, "[hidden]")
		}
	}
	return strings.NewReplacer(pairs...)
}

func (w *Webhook) basicAuth() string {
	if w.URL.User == nil {
		return ""
	}
	password, _ := w.URL.User.Password()
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(w.URL.User.Username()+":"+password))
}

func (w *Webhook) request(ctx context.Context, job *queue.Job) (*http.Request, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL.String(), bytes.NewReader(job.Body))
	if err != nil {
		return nil, errors.New("the URL is malformed")
	}
	h := r.Header
	h.Set("User-Agent", "sluice")
	describe(job, h.Set)
	h.Set("Content-Type", cmp.Or(job.ContentType, "application/octet-stream"))
	if auth := w.basicAuth(); auth != "" {
		h.Set("Authorization", auth)
	}
	maps.Copy(h, w.Headers)
	// Under its canonical name, this header has net/http repeat a request whose
	// connection broke, at once and outside the pace.
	h["idempotency-key"] = []string{job.ID}

	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	h.Set("Webhook-Id", job.ID)
	h.Set("Webhook-Timestamp", timestamp)
	signatures := make([]string, len(w.Secrets))
	for i, secret := range w.Secrets {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte(job.ID + "." + timestamp + "."))
		mac.Write(job.Body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	if len(signatures) > 0 {
		h.Set("Webhook-Signature", strings.Join(signatures, " "))
	}
	return r, nil
}
