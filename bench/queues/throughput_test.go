package queues

import (
	"flag"
	"net/http"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// unpaced is a queue whose rate and room hold nothing back.
const unpaced = "rate: 10000000/s, capacity: 2000000"

var turnJobs = flag.Int("jobs", 40_000, "the jobs of each turn of the throughput benchmarks; twice as many in batches")

// A contender is a queue with its producers and consumers.
type contender struct {
	name string
	system
}

type system interface {
	// fill returns the time until every job is accepted.
	fill(load) time.Duration
	// drain returns the time until every job is settled.
	drain(jobs int) time.Duration
}

type sluice struct {
	b      *testing.B
	node   *sluicetest.Node
	client *workers.Client
}

func startSluice(b *testing.B, connect transport, env ...string) sluice {
	node := serve(b, unpaced, env...)
	return sluice{b, node, connect(b, node)}
}

func (s sluice) fill(l load) time.Duration { return submit(s.b, s.client, l, noKey) }

// drain asks the node when it is empty, as a consumer that stops waits a while for its last pull.
func (s sluice) drain(jobs int) time.Duration {
	began := now()
	var consumer errgroup.Group
	consumer.Go(func() error {
		_, err := consume(s.b.Context(), s.client, jobs, drainConcurrency)
		return err
	})
	s.node.Await("every job to be settled", func() bool { return statusOf(s.node).Counts == queue.Counts{} })
	took := now() - began
	must(s.b, consumer.Wait())
	return took
}

func statusOf(node *sluicetest.Node) queue.Status {
	return sluicetest.Decode[queue.Status](node.Do("GET /v1/queues/"+queueName, "").Want(http.StatusOK))
}

// sluices returns a node for each transport.
func sluices(b *testing.B) []contender {
	return []contender{{"sluice-nats", startSluice(b, overNATS)}, {"sluice-http", startSluice(b, overHTTP)}}
}

// uncombined makes a request for every call, as a plain HTTP client would.
func uncombined(b *testing.B, node *sluicetest.Node) *workers.Client {
	client, err := workers.NewHTTP(node.URL, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}})
	must(b, err)
	return client
}

// BenchmarkThroughput fills a queue from 64 callers and then drains it, beside the peers.
func BenchmarkThroughput(b *testing.B) {
	b.Run("single", func(b *testing.B) {
		ours := append(sluices(b), contender{"sluice-http-uncombined", startSluice(b, uncombined)})
		race(b, singly(), ours, contender{"bullmq", startBullMQ(b)}, contender{"asynq", startAsynq(b)})
	})
	b.Run("batches", func(b *testing.B) { race(b, inBatches(), sluices(b), contender{"bullmq", startBullMQ(b)}) })
}

func singly() load    { return load{jobs: *turnJobs, callers: 64, batch: 1} }
func inBatches() load { return load{jobs: 2 * *turnJobs, callers: 64, batch: 100} }

// race reports each contender's speed, and each of ours over the fastest peer's in the same turn.
func race(b *testing.B, l load, ours []contender, peers ...contender) {
	f, warmUp := newFigures(b), l
	warmUp.jobs /= 2
	for _, c := range append(peers, ours...) {
		c.fill(warmUp)
		c.drain(warmUp.jobs)
	}
	turn := func(c contender) float64 {
		in, out := c.fill(l), c.drain(l.jobs)
		f.add(c.name+" in, jobs/s", perSecond(l.jobs, in))
		f.add(c.name+" out, jobs/s", perSecond(l.jobs, out))
		return f.add(c.name+" through, jobs/s", perSecond(l.jobs, in+out))
	}
	for range *turns {
		var best float64
		for _, c := range peers {
			best = max(best, turn(c))
		}
		for _, c := range ours {
			f.add(c.name+" ratio", turn(c)/best)
		}
	}
}
