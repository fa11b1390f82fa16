package express

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
)

const sample = "POST /a/b-c HTTP/1.1\r\nHost: localhost:80\r\nx-twice: 1\r\nContent-Length: 5\r\nX-Twice:  é \r\n" +
	"Connection: Keep-Alive\r\nEmpty:\r\n\r\nhello"

// describe returns all that a handler can learn of a request.
func describe(r *http.Request) string {
	body, err := io.ReadAll(r.Body)
	return fmt.Sprintf("%s %#v %s %s %d.%d %q %q %d %v %v %v %q %v", r.Method, *r.URL, r.RequestURI, r.Proto, r.ProtoMajor, r.ProtoMinor,
		r.Host, r.Header, r.ContentLength, r.TransferEncoding, r.Trailer, r.Close, body, err)
}

// agrees fails if parse takes data and net/http reads it any other way. It reports whether parse took it.
func agrees(t *testing.T, r *request, data []byte) bool {
	t.Helper()
	size, _ := r.parse(data)
	if size == 0 || size > len(data) {
		return false
	}
	source := bufio.NewReader(bytes.NewReader(data))
	theirs, err := http.ReadRequest(source)
	if err != nil {
		t.Fatalf("%q is taken, and net/http refuses it: %v", data, err)
	}
	if got, want := describe(&r.Request), describe(theirs); got != want {
		t.Fatalf("%q reads as\n%s, and to net/http as\n%s", data, got, want)
	}
	if rest, _ := io.ReadAll(source); !bytes.Equal(rest, data[size:]) {
		t.Fatalf("after %q comes %q, and to net/http %q", data, data[size:], rest)
	}
	return true
}

func TestWhatIsTakenReadsAsInNetHTTP(t *testing.T) {
	pieces := []string{
		"", " ", "\t", "\r", "\n", "\r\n", "\r\n\r\n", ":", "\x00", "\x7f", "\xff", "0", "9", "+", "-", "_", "%41", "?", ".", "/", "a",
		"Content-Length: 5\r\n", "content-length: 2\r\n", "Transfer-Encoding: chunked\r\n", "Host: other\r\n", "Connection: close\r\n",
		"Pragma: no-cache\r\n", "Trailer: X\r\n", "X: y\r\n",
	}
	random, r, taken := rand.New(rand.NewPCG(1, 1)), newRequest(t.Context(), ""), 0
	for range 30_000 {
		data := []byte(sample + sample)
		for range 1 + random.IntN(3) {
			at := random.IntN(len(sample))
			data = slices.Replace(data, at, at+random.IntN(3), []byte(pieces[random.IntN(len(pieces))])...)
		}
		if agrees(t, &r, data) {
			taken++
		}
	}
	if taken < 1000 || taken > 20_000 {
		t.Fatalf("%d of 30,000 were taken, which tries one side too little", taken)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) { agrees(t, new(newRequest(t.Context(), "")), data) })
}

func TestOnlyAPlainRequestIsWaitedFor(t *testing.T) {
	r := newRequest(t.Context(), "")
	for n := range len(sample) + 1 {
		want := 0
		if n >= len(sample)-len("hello") {
			want = len(sample)
		}
		if size, plain := r.parse([]byte(sample[:n])); size != want || !plain {
			t.Fatalf("%q gives %d, %t", sample[:n], size, plain)
		}
	}
	for _, change := range [][2]string{
		{"POST", "PUT"}, {"1.1", "1.0"}, {"\r\n", "\n"}, {"b-c", "b?c"}, {"b-c", "%62"}, {"/a", "/../a"}, {"/a", "http://h/a"},
		{"Host: localhost:80\r\n", ""}, {"localhost", "local host"}, {"Empty:", "Host: b"},
		{"Content-Length: 5\r\n", ""}, {": 5", ": +5"}, {": 5", ": 5, 5"}, {": 5", ": 9000"}, {"Length:", "Length :"}, {"Empty:", "Content-Length: 5"},
		{"Empty:", "Transfer-Encoding: chunked"}, {"Empty:", "Expect: 100-continue"}, {"Empty:", "Upgrade: h2c"}, {"Keep-Alive", "close"},
		{"Empty:", " folded"}, {"Empty:", "Empty: \x00"}, {"Empty:\r\n\r\nhello", strings.Repeat("x", maxRequest)},
	} {
		if size, plain := r.parse([]byte(strings.ReplaceAll(sample, change[0], change[1]))); size != 0 || plain {
			t.Errorf("with %.40q for %q it gives %d, %t", change[1], change[0], size, plain)
		}
	}
}
