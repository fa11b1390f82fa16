package deferred

import (
	"bytes"
	"net/http"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/sluice/sluice/queue"
)

var (
	request = Request{
		Token: "TOKEN", Method: "POST", Host: "shop.example", Path: "/orders/a%2Fb", Query: "x=1;y",
		Header: http.Header{"Authorization": {"Bearer s"}, "X-Twice": {"\xff", ""}}, Body: []byte("\x00order"),
	}
	response = Response{Token: "TOKEN", Status: 201, Cut: true, Header: http.Header{"Set-Cookie": {"a=1", "b=2"}}, Body: []byte("made")}
)

func sample(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestVersion1IsReadAndWritten(t *testing.T) {
	stored := queue.Payload{ContentType: ContentType, Body: sample(t, "request-v1.bin")}
	if got, err := DecodeRequest(&stored); err != nil || !reflect.DeepEqual(*got, request) || !reflect.DeepEqual(request.Encode(), stored) {
		t.Errorf("got %+v, %v", got, err)
	}
	result := sample(t, "response-v1.bin")
	if got, err := DecodeResponse(result); err != nil || !reflect.DeepEqual(*got, response) || !bytes.Equal(response.Encode(1000), result) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestWhatIsNotVersion1IsRefused(t *testing.T) {
	p := request.Encode()
	for n := range len(p.Body) - len(request.Body) {
		if _, err := DecodeRequest(&queue.Payload{ContentType: ContentType, Body: p.Body[:n]}); err == nil {
			t.Errorf("the first %d bytes pass for a request", n)
		}
	}
	if _, err := DecodeRequest(&queue.Payload{Body: p.Body}); err == nil {
		t.Error("a job of another content type passes for a request")
	}
	p.Body[len(requestMark)]++
	if _, err := DecodeRequest(&p); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}

func TestAResponseIsCutToFit(t *testing.T) {
	whole := response
	whole.Cut = false
	size := len(whole.Encode(1000))
	for limit, want := range map[int]Response{
		size:     whole,
		size - 1: {Token: "TOKEN", Status: 201, Cut: true, Header: whole.Header, Body: []byte("mad")},
		size - 5: {Token: "TOKEN", Status: 201, Cut: true, Header: http.Header{}, Body: []byte{}},
	} {
		data := whole.Encode(limit)
		if got, err := DecodeResponse(data); err != nil || len(data) > limit || !reflect.DeepEqual(*got, want) {
			t.Errorf("in %d bytes: got %d bytes, %+v, %v", limit, len(data), got, err)
		}
	}
}

func TestRepeatsAreComparedByTargetAndBody(t *testing.T) {
	first := Compared(new(request.Encode()))
	for name, change := range map[string]func(*Request){
		"token": func(r *Request) { r.Token = "OTHER" }, "header": func(r *Request) { r.Header = nil },
		"method": func(r *Request) { r.Method = "PUT" }, "host": func(r *Request) { r.Host = "" }, "path": func(r *Request) { r.Path = "/" },
		"query": func(r *Request) { r.Query = "" }, "body": func(r *Request) { r.Body = nil },
	} {
		other := request
		change(&other)
		if same := bytes.Equal(first, Compared(new(other.Encode()))); same != (name == "token" || name == "header") {
			t.Errorf("with another %s, the same: %t", name, same)
		}
	}
}

func TestOnlyTheStatusIsShown(t *testing.T) {
	job := queue.Job{Payload: request.Encode(), Result: response.Encode(1000)}
	if body, result := Shown(&job); body != nil || string(result) != `{"status":201,"truncated":true}` {
		t.Errorf("got %q and %q", body, result)
	}
	job.Result[len(responseMark)]++
	if _, result := Shown(&job); result != nil {
		t.Errorf("of a later version, got %q", result)
	}
}
