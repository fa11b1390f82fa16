package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

// The caps on a node's memory follow the sizing table.
const (
	// idleCap is a node that holds next to nothing, with the room that it leaves to garbage.
	idleCap = 160 * units.MiB
	// busyCap adds the bound for requests under way, and a quarter for their garbage.
	busyCap = idleCap + 320*units.MiB
)

const requestMemory = "sluice_request_memory_bytes"

// manyQueues has the queues q, q0, q1 and so on.
func manyQueues(count int, fields string) string {
	config := fmt.Sprintf("queues:\n  q: {%s}\n", fields)
	for i := range count {
		config += fmt.Sprintf("  q%d: {%s}\n", i, fields)
	}
	return config
}

func rawPost(path, body string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
}

// answerOn returns the status and the body of the next answer on a connection, or 0 and the error.
func answerOn(conn net.Conn) (status int, body string) {
	_ = conn.SetReadDeadline(time.Now().Add(sluicetest.Patience))
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(data)
}

// awaitNothingReserved waits until the scrape itself is all that the node counts.
func awaitNothingReserved(n *sluicetest.Node, atRest float64) {
	n.Await("the requests' memory to be given back", func() bool { return n.Metric(requestMemory) == atRest })
}

func TestMillionsOfEntriesOrBytesAreRefusedInLittleMemory(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast+"\nlimits: {l: {rate: 1/s}}")
	nc, atRest := n.Connect(), n.Metric(requestMemory)
	for i, c := range []struct{ route, before, repeated, after, words string }{
		{"batch", `{"jobs":[`, `{},`, `{}]}`, "more than 1000 entries"},
		{"batch", `{"jobs":[{"delay":"`, `0s`, `"}]}`, "256"},
		{"settle", `{"settlements":[`, `{},`, `{}]}`, "more than 1000 entries"},
		{"batch", `{"jobs":[{"meta":{`, `"":"",`, `"":""}}]}`, "more than 32 meta entries"},
		{"batch", `{"jobs":[{"key":"`, `k`, `"}]}`, "256"},
		{"batch", `{"jobs":[{"body":`, `[`, ``, "more than 10000 deep"},
		{"batch", `{"jobs":[{`, `"key":"",`, `"key":""}]}`, "more than 64 members"},
		{"settle", `{"settlements":[{"lease":"x","outcome":"retry","after":"`, `0s`, `"}]}`, "256"},
	} {
		of := func(size int) string { return c.before + strings.Repeat(c.repeated, size/len(c.repeated)) + c.after }
		size := 6 * units.MiB
		if i < 2 && !sluicetest.Race {
			size = 60 * units.MiB
		}
		response := n.Do("POST /v1/queues/q/"+c.route, of(size))
		response.WantProblem(http.StatusBadRequest, "invalid_request", c.words)
		reply := must(nc.Request("sluice."+c.route+".q", []byte(of(1000*units.KiB)), sluicetest.Patience))(t)
		if !bytes.Contains(reply.Data, []byte(c.words)) || max(len(reply.Data), len(response.Body)) > 400 {
			t.Errorf("%s%s: got %.500s and %.500s", c.before, c.repeated, response.Body, reply.Data)
		}
	}
	empties := func(name, entry string) string {
		return `{"` + name + `":[` + strings.Repeat(entry+",", 300_000) + entry + `]}`
	}
	n.Do("POST /v1/queues/q/purge", empties("ids", `""`)).WantProblem(http.StatusBadRequest, "invalid_request", "more than 1000 entries")
	n.Do("POST /v1/check", empties("checks", "{}")).WantProblem(http.StatusBadRequest, "invalid_request", "more than 64 entries")
	if got := ask[wire.Refused](t, nc, "sluice.check", empties("checks", "{}")).Error; got == nil || !strings.Contains(got.Detail, "more than 64") {
		t.Errorf("checks over NATS got %+v", got)
	}
	headers := nats.Header{}
	for i := range 30_000 {
		headers.Set(fmt.Sprint("Sluice-Meta-", i), "")
	}
	reply := must(nc.RequestMsg(&nats.Msg{Subject: "sluice.submit.q", Header: headers}, sluicetest.Patience))(t)
	if !bytes.Contains(reply.Data, []byte("more than 32 meta entries")) {
		t.Errorf("meta headers over NATS got %.500s", reply.Data)
	}
	awaitNothingReserved(n, atRest)
	n.WantPeakBelow(idleCap + 2*wire.MaxRequestBytes)
}

func TestSomeOfManyLargeRequestsAreAnswered(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	request := rawPost("/v1/queues/q/batch", `{"jobs":[`+strings.Repeat("{},", 10*units.MiB)+`{}]}`)
	var invalid atomic.Int64
	var clients sync.WaitGroup
	for range 24 {
		conn := rawRequest(t, n, "")
		go func() { _, _ = io.WriteString(conn, request) }() // it fails if the request is refused
		clients.Go(func() {
			status, body := answerOn(conn)
			if status == http.StatusBadRequest {
				invalid.Add(1)
			} else if status != http.StatusServiceUnavailable || !strings.Contains(body, "256MiB") {
				t.Errorf("got %d: %s", status, body)
			}
		})
	}
	clients.Wait()
	if invalid.Load() == 0 {
		t.Error("none was read to its end")
	}
	n.WantPeakBelow(busyCap)
}

func TestTheLargestBatchIsTaken(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	n := sluicetest.Start(t, fast, "SLUICE_FSYNC=1s")
	job := `{"body":"` + strings.Repeat("x", 500*units.KiB) + `"}`
	jobs := wire.MaxRequestBytes/(len(job)+1) - 1
	response := n.Do("POST /v1/queues/q/batch", `{"jobs":[`+strings.Repeat(job+",", jobs)+job+`]}`).Want(http.StatusOK)
	if got := status(n).Counts.Queued; got != jobs+1 {
		t.Errorf("%d of %d jobs were taken: %.300s", got, jobs+1, response.Body)
	}
	n.WantPeakBelow(busyCap)
}

// uploads are requests that are left unfinished. They count the refusals that name a bound.
type uploads struct {
	conns   []net.Conn
	mu      sync.Mutex
	refused int
}

// start sends all but the last byte of a request, and returns when that is sent or refused.
func (u *uploads) start(t *testing.T, url, request, words string) {
	conn := must(net.Dial("tcp", strings.TrimPrefix(url, "http://")))(t)
	t.Cleanup(func() { conn.Close() })
	u.conns = append(u.conns, conn)
	go func() {
		status, body := answerOn(conn)
		conn.Close()
		u.mu.Lock()
		defer u.mu.Unlock()
		if status == http.StatusServiceUnavailable && strings.Contains(body, words) {
			u.refused++
		}
	}()
	_, _ = io.WriteString(conn, request[:len(request)-1]) // it fails if the request is refused
}

func (u *uploads) awaitRefusals(n *sluicetest.Node, count int) {
	n.Await(fmt.Sprint(count, " refusals that name the bound"), func() bool {
		u.mu.Lock()
		defer u.mu.Unlock()
		return u.refused >= count
	})
}

func (u *uploads) close() {
	for _, conn := range u.conns {
		conn.Close()
	}
}

func TestRequestsUnderWayHaveOneBoundAndOneQueueCannotTakeIt(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, manyQueues(3, "rate: 1000/s")+"limits: {l: {rate: 1000/s}}")
	nc, atRest := n.Connect(), n.Metric(requestMemory)
	submit(n, "waiting")
	var stalled uploads
	for _, name := range []string{"q", "q0", "q1"} {
		request := rawPost("/v1/queues/"+name+"/batch", strings.Repeat(" ", units.MiB))
		for range 200 {
			stalled.start(t, n.URL, request, "256MiB")
		}
	}
	stalled.awaitRefusals(n, 3*200-256)
	n.Do("POST /v1/queues/q2/jobs", strings.Repeat("x", 512*units.KiB)).Want(http.StatusAccepted)
	n.Do("POST /v1/check", `{"checks": [{"limit": "l"}]}`).Want(http.StatusOK)
	if ack := ask[wire.PublishAck](t, nc, "sluice.submit.q2", "x"); ack.Error != nil {
		t.Errorf("another queue's submission over NATS got %+v", ack.Error)
	}
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "done"`)
	stalled.close()
	awaitNothingReserved(n, atRest)
	n.WantPeakBelow(busyCap)
}

// narrowUnderRace has an unfinished upload to q take most of the room, if the race detector is on.
// The node is then too slow to fill all of it before what waits to be stored is given up.
func narrowUnderRace(t *testing.T, n *sluicetest.Node) {
	if sluicetest.Race {
		head := fmt.Sprintf("POST /v1/queues/q/batch HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", wire.MaxRequestBytes)
		rawRequest(t, n, head+strings.Repeat(" ", 128*units.KiB))
		n.Await("the upload to reserve its memory", func() bool { return n.Metric(requestMemory) > wire.MaxRequestBytes })
	}
}

func TestDecodedBatchesCountAgainstTheBound(t *testing.T) {
	t.Parallel()
	external := startFreezable(t)
	n := sluicetest.Start(t, manyQueues(3, "rate: 1/s"), "SLUICE_NATS_URL="+external.url)
	var members []string
	for i := range 32 {
		members = append(members, fmt.Sprintf(`"%x":""`, i))
	}
	job := `{"meta":{` + strings.Join(members, ",") + `}}`
	batch := `{"jobs":[` + strings.Repeat(job+",", wire.MaxBatch-1) + job + `]}` // a quarter of a MiB, and twenty times that once decoded
	narrowUnderRace(t, n)
	external.freeze()
	var clients uploads
	for i := range 120 {
		clients.start(t, n.URL, rawPost(fmt.Sprintf("/v1/queues/q%d/batch", i%3), batch)+" ", "256MiB")
	}
	clients.awaitRefusals(n, 1)
	n.WantPeakBelow(busyCap)
}

func TestAnswersThatAreNotReadCountAgainstTheBound(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 100000/s, burst: 1000}, other: {rate: 1000/s}}", "SLUICE_FSYNC=1s")
	atRest := n.Metric(requestMemory)
	const jobs = 100
	for range jobs {
		submit(n, strings.Repeat("\x01", 512*units.KiB)) // six times that in JSON
	}
	var unread []net.Conn
	for range 40 {
		unread = append(unread,
			rawRequest(t, n, "GET /v1/queues/q/jobs HTTP/1.1\r\nHost: localhost\r\n\r\n"),
			rawRequest(t, n, rawPost("/v1/queues/q/pull", `{"max": 1000, "wait": "0s"}`)))
	}
	var refused int
	for _, conn := range unread {
		_ = conn.SetReadDeadline(time.Now().Add(sluicetest.Patience))
		head := make([]byte, units.KiB)
		head = head[:must(conn.Read(head))(t)]
		if bytes.HasPrefix(head, []byte("HTTP/1.1 503")) && bytes.Contains(head, []byte("256MiB")) {
			refused++
		}
	}
	if refused == 0 {
		t.Error("no answer was refused for the bound")
	}
	n.Do("POST /v1/queues/other/jobs", "x").Want(http.StatusAccepted)
	n.WantPeakBelow(busyCap + 64*units.MiB) // and the jobs, which the queue and the embedded server may have in memory
	for _, conn := range unread {
		conn.Close()
	}
	awaitNothingReserved(n, atRest)
	if s := status(n); s.Counts.Queued+s.Counts.Active != jobs {
		t.Errorf("of %d jobs the queue has %+v", jobs, s.Counts)
	}
}

func TestUnfinishedHeadersCountAgainstTheBound(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	n := sluicetest.Start(t, fast)
	atRest := n.Metric(requestMemory)
	var request strings.Builder
	request.WriteString("GET /v1/queues HTTP/1.1\r\nHost: localhost\r\n")
	for i := 0; request.Len() < 60*units.KiB; i++ {
		fmt.Fprintf(&request, "%x:\n", i)
	}
	var stalled uploads
	for range 600 {
		stalled.start(t, n.URL, request.String(), "256MiB")
	}
	stalled.awaitRefusals(n, 400)
	submit(n, "x")
	n.WantPeakBelow(busyCap)
	stalled.close()
	awaitNothingReserved(n, atRest)
}

func TestNATSSubmissionsThatWaitHaveOneBoundForAllQueues(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	const flooded = 4
	external := startFreezable(t)
	n := sluicetest.Start(t, manyQueues(flooded, "rate: 1/s")+"limits: {l: {rate: 1000/s}}", "SLUICE_NATS_URL="+external.url)
	nc := external.Connect()
	replies := must(nc.SubscribeSync(nats.NewInbox()))(t)
	narrowUnderRace(t, n)
	external.freeze()
	body := make([]byte, 512*units.KiB)
	for i := range 1000 {
		err := nc.PublishRequest(fmt.Sprint("sluice.submit.q", i%flooded), replies.Subject, body)
		if err != nil {
			t.Fatal(err)
		}
		if i%50 == 0 { // so that the server does not drop the node as a slow consumer
			ask[wire.PublishAck](t, nc, "sluice.submit.none", "")
		}
	}
	if reply := must(replies.NextMsg(sluicetest.Patience))(t); !bytes.Contains(reply.Data, []byte("256MiB")) {
		t.Errorf("the first refusal is %s", reply.Data)
	}
	if !ask[wire.CheckResponse](t, nc, "sluice.check", `{"checks": [{"limit": "l"}]}`).Allowed {
		t.Error("a check found no room")
	}
	n.WantPeakBelow(busyCap + 64*units.MiB) // and what each queue has taken in for its log
}
