package queues

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/workers"
)

const (
	queueName   = "bench"
	bodyBytes   = 256
	numberBytes = 10
)

// TestMain moves to the repository's root, so that the binary is built with the
// dependencies that ship and not with this module's.
func TestMain(m *testing.M) {
	// The heap here is tiny, and would be collected a hundred times a second. Node.js gets the like.
	debug.SetGCPercent(800)
	if err := os.Chdir("../.."); err != nil {
		log.Fatal(err)
	}
	sluicetest.Main(m)
}

// serve starts a node with one queue, whose fields are given in YAML's flow style.
func serve(b *testing.B, fields string, env ...string) *sluicetest.Node {
	b.Helper()
	b.ReportMetric(0, "ns/op") // hides it
	return sluicetest.Start(b, fmt.Sprintf("queues:\n  %s: {%s}\n", queueName, fields), env...)
}

// A transport connects a client to a node.
type transport func(*testing.B, *sluicetest.Node) *workers.Client

func overHTTP(b *testing.B, node *sluicetest.Node) *workers.Client {
	b.Helper()
	client, err := workers.NewHTTP(node.URL, nil)
	must(b, err)
	return client
}

func overNATS(b *testing.B, node *sluicetest.Node) *workers.Client {
	b.Helper()
	conn, err := nats.Connect(node.NATSURL)
	must(b, err)
	b.Cleanup(conn.Close)
	client, err := workers.NewNATS(conn, "")
	must(b, err)
	return client
}

var filler = bytes.Repeat([]byte("x"), bodyBytes-numberBytes)

// bodyOf returns the body of the job with the given number.
func bodyOf(number int) []byte {
	return append(fmt.Appendf(make([]byte, 0, bodyBytes), "%0*d", numberBytes, number), filler...)
}

// numberOf is the inverse of bodyOf, and returns -1 for any other body.
func numberOf(body []byte) int {
	digits, whole := bytes.CutSuffix(body, filler)
	number, err := strconv.Atoi(string(digits))
	if !whole || len(digits) != numberBytes || err != nil {
		return -1
	}
	return number
}

// sample returns the value of the first series on /metrics that has the name, and the label if one is given.
func sample(b *testing.B, node *sluicetest.Node, name, label string) float64 {
	b.Helper()
	response, err := http.Get(node.URL + "/metrics")
	must(b, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(b, err)
	found := regexp.MustCompile(`(?m)^` + name + `\b\S*` + label + `\S* (\S+)$`).FindSubmatch(text)
	if found == nil {
		b.Fatalf("/metrics has no %s %s", name, label)
	}
	value, err := strconv.ParseFloat(string(found[1]), 64)
	must(b, err)
	return value
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
