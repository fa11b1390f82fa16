//go:build unix

package queues

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	publishers = 2
	// otherQueue is not flooded. A client submits to it every otherEvery.
	otherQueue, otherEvery = "other", 10 * time.Millisecond
)

func buildPublisher(b *testing.B) (path string) {
	b.Helper()
	path = filepath.Join(b.TempDir(), "floodpub")
	output, err := exec.CommandContext(b.Context(), "go", "build", "-C", "bench", "-o", path, "./queues/floodpub").CombinedOutput()
	if err != nil {
		b.Fatalf("building floodpub: %v\n%s", err, output)
	}
	return path
}

// startNATS runs the flood as publishers, each a process with a connection and the
// flood's callers. With no callers, they publish without waiting. stop returns the jobs offered a second.
func (f flood) startNATS(b *testing.B, program string, node *sluicetest.Node) (stop func() float64) {
	b.Helper()
	node.Do("POST /v1/queues/"+queueName+"/pause", fmt.Sprintf(`{"key": %q}`, floodKey)).Want(http.StatusOK)
	verb := wire.VerbBatch
	if f.batch == 1 {
		verb = wire.VerbSubmit
	}
	_, body := f.request(b)
	var commands [publishers]*exec.Cmd
	var outputs [publishers]bytes.Buffer
	for i := range commands {
		cmd := exec.CommandContext(b.Context(), program, "-url", node.NATSURL, "-key", floodKey,
			"-subject", wire.Subject(wire.DefaultNamespace, verb, queueName), "-callers", fmt.Sprint(f.callers))
		cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(body), &outputs[i], &outputs[i]
		must(b, cmd.Start())
		commands[i] = cmd
	}
	return func() (jobsPerSecond float64) {
		for i, cmd := range commands {
			_ = cmd.Process.Signal(os.Interrupt) // Wait tells if it has ended already
			err := cmd.Wait()
			var messages float64
			if err == nil {
				_, err = fmt.Sscan(outputs[i].String(), &messages)
			}
			if err != nil {
				b.Fatalf("floodpub: %v\n%s", err, &outputs[i])
			}
			jobsPerSecond += messages * float64(f.batch)
		}
		return jobsPerSecond
	}
}

// submitBeside submits to otherQueue until stop, which returns the time of each answer and the number that were no acceptance.
func submitBeside(b *testing.B, client *workers.Client) (stop func() (waits []time.Duration, failed int)) {
	ctx, cancel := context.WithCancel(b.Context())
	var waits []time.Duration
	var failed int
	var group errgroup.Group
	group.Go(func() error {
		for wake.Sleep(ctx, otherEvery) {
			began := now()
			_, err := client.Submit(b.Context(), otherQueue, queue.Submission{})
			waits = append(waits, now()-began)
			if err != nil {
				failed++
			}
		}
		return nil
	})
	return func() ([]time.Duration, int) {
		cancel()
		must(b, group.Wait())
		return waits, failed
	}
}

// BenchmarkOverloadNATS has two publishers flood a full queue over NATS, while a
// consumer drains it at 1,000 a second and another client submits to another queue.
func BenchmarkOverloadNATS(b *testing.B) {
	program, servers := buildPublisher(b), map[string]string{"external": buildServer(b)}
	transports := map[string]transport{"HTTP": overHTTP, "NATS": overNATS}
	for _, server := range []string{"embedded", "external"} {
		for _, c := range []struct {
			name string
			flood
		}{
			{"publishes", flood{batch: 1}},
			{"publishes-of-batches", flood{batch: 100}},
			{"requests", flood{callers: 320, batch: 1}},
			{"requests-of-batches", flood{callers: 320, batch: 100}},
		} {
			for _, consumer := range []string{"HTTP", "NATS"} {
				b.Run(server+"/"+c.name+"/pulls="+consumer, func(b *testing.B) {
					f := newFigures(b)
					for range *turns {
						c.drainUnderNATS(b, f, program, servers[server], transports[consumer])
					}
				})
			}
		}
	}
}

// drainUnderNATS takes one turn. server is the path of a nats-server, or empty for the embedded one.
func (f flood) drainUnderNATS(b *testing.B, figures *figures, program, server string, over transport) {
	const rate = 1000
	var env []string
	if server != "" {
		address := freeAddresses(b, 1)[0]
		host, port, _ := strings.Cut(address, ":")
		cmd := exec.CommandContext(b.Context(), server, "-a", host, "-p", port, "-js", "-sd", b.TempDir())
		must(b, cmd.Start())
		defer func() {
			must(b, cmd.Process.Kill())
			_ = cmd.Wait() // which says that it was killed
		}()
		env = append(env, "SLUICE_NATS_URL=nats://"+address)
	}
	jobs := jobsAt(rate)
	node := sluicetest.Start(b, fmt.Sprintf("queues: {%s: {rate: %d/s, capacity: %d}, %s: {rate: 1/s}}", queueName, rate, jobs, otherQueue), env...)
	defer node.Kill()
	client := over(b, node)
	fill(b, client, jobs, noKey)
	stopFlood := sync.OnceValue(f.startNATS(b, program, node))
	stopOther := submitBeside(b, overNATS(b, node))
	// A flood that stops the outflow must not keep the benchmark for hours.
	giveUp := time.AfterFunc(4**span, func() { stopFlood() })
	starts, err := consume(b.Context(), client, jobs, paceConcurrency)
	waits, failed := stopOther()
	if !giveUp.Stop() {
		b.Log("the outflow was below a quarter of the rate, so the flood was ended early")
	}
	figures.add("offered, jobs/s", stopFlood())
	must(b, err)
	figures.addPace("outflow", starts, rate)
	figures.addWaits("the other queue's answer", waits)
	figures.add("the other queue's failures", float64(failed))
	peak, err := residentMB(node.PID(), "VmHWM")
	must(b, err)
	figures.add("peak MB", peak)
}
