// Package deferred is the stored form of the HTTP requests that the gateway
// defers, and of their responses: a job's body and its result.
//
// Both hold credentials, so the API shows neither, and takes no job that claims
// to be one. A request does not say which upstream it is for; the routes do.
//
// Each begins with a mark and a version byte. The rest is a sequence of fields,
// each an unsigned varint or a text with its length before it, and then the body.
package deferred

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/sluice/sluice/queue"
)

// ContentType is that of a job which is a deferred request.
const ContentType = "application/vnd.sluice.deferred-request"

const (
	version      = 1
	requestMark  = "\x00sluice request\x00"
	responseMark = "\x00sluice response\x00"
)

var errDamaged = errors.New("the stored form is damaged")

// A Request is kept until it has been replayed.
type Request struct {
	Token string // the secret part of its status URL

	Method, Host string
	Path, Query  string // escaped
	Header       http.Header
	Body         []byte
}

// Encode returns the request as a job's payload.
func (r *Request) Encode() queue.Payload {
	target := appendTexts(nil, r.Method, r.Host, r.Path, r.Query)
	sum := sha256.New()
	sum.Write(target)
	sum.Write(r.Body)
	data := sum.Sum(append([]byte(requestMark), version))
	data = appendHeader(appendTexts(append(data, target...), r.Token), r.Header)
	return queue.Payload{ContentType: ContentType, Body: append(data, r.Body...)}
}

// DecodeRequest is the inverse of [Request.Encode].
func DecodeRequest(p *queue.Payload) (*Request, error) {
	if p.ContentType != ContentType {
		return nil, errors.New("the job is not a deferred request")
	}
	d := open(p.Body, requestMark)
	d.take(sha256.Size)
	r := &Request{Method: d.text(), Host: d.text(), Path: d.text(), Query: d.text(), Token: d.text(), Header: d.header()}
	r.Body = d.rest
	return r, d.err
}

// Compared returns what must be the same in two jobs with one idempotency key.
// That is the body, but of a deferred request only the sum of its target and
// its own body: headers such as traceparent change from one try to the next.
func Compared(p *queue.Payload) []byte {
	if p.ContentType != ContentType {
		return p.Body
	}
	return open(p.Body, requestMark).take(sha256.Size)
}

// A Response is kept for the status URL.
type Response struct {
	Token string

	Status int
	Cut    bool // not all of it is here
	Header http.Header
	Body   []byte
}

// Encode returns the response as a job's result, cut so that it has at most limit bytes.
func (r Response) Encode(limit int) []byte {
	if len(r.head()) > limit {
		r.Header, r.Body, r.Cut = nil, nil, true
	}
	if room := max(0, limit-len(r.head())); len(r.Body) > room {
		r.Body, r.Cut = r.Body[:room], true
	}
	return append(r.head(), r.Body...)
}

func (r Response) head() []byte {
	var cut byte
	if r.Cut {
		cut = 1
	}
	data := binary.AppendUvarint(append([]byte(responseMark), version), uint64(r.Status))
	return appendHeader(appendTexts(append(data, cut), r.Token), r.Header)
}

// DecodeResponse is the inverse of [Response.Encode].
func DecodeResponse(result []byte) (*Response, error) {
	d := open(result, responseMark)
	r := &Response{Status: int(d.number()), Cut: d.number() != 0, Token: d.text(), Header: d.header()}
	if r.Body = d.rest; d.err == nil && (r.Status < 200 || r.Status > 999) {
		d.err = errDamaged
	}
	return r, d.err
}

// Shown returns a job's body and result as they may be shown: no body for a
// deferred request, and of its response only the status.
func Shown(j *queue.Job) (body, result []byte) {
	if body, result = j.Body, j.Result; j.ContentType == ContentType {
		body = nil
	}
	if !bytes.HasPrefix(result, []byte(responseMark)) {
		return body, result
	}
	r, err := DecodeResponse(result)
	if err != nil {
		return body, nil
	}
	return body, fmt.Appendf(nil, `{"status":%d,"truncated":%t}`, r.Status, r.Cut)
}

// CheckForeign refuses the content type of a job from outside if it is [ContentType].
func CheckForeign(contentType string) error {
	if contentType == ContentType {
		return queue.ErrInvalid.Withf("the content type %s is kept for the requests that the gateway defers", ContentType)
	}
	return nil
}

func appendTexts(data []byte, texts ...string) []byte {
	for _, text := range texts {
		data = append(binary.AppendUvarint(data, uint64(len(text))), text...)
	}
	return data
}

// appendHeader writes a name and a value for each line, and then an empty name.
func appendHeader(data []byte, header http.Header) []byte {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			data = appendTexts(data, name, value)
		}
	}
	return appendTexts(data, "")
}
