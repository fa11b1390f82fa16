// Command floodpub sends one NATS message over and over, for BenchmarkOverloadNATS.
// The message is its standard input. On an interrupt it prints how many it sent a second.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

func main() {
	url := flag.String("url", "", "the NATS server")
	subject := flag.String("subject", "", "the subject")
	key := flag.String("key", "", "the Sluice-Key header")
	callers := flag.Int("callers", 0, "how many send requests and wait for the answers; with 0, one publishes and waits for nothing")
	flag.Parse()
	body, err := io.ReadAll(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	conn, err := nats.Connect(*url, nats.NoReconnect())
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	var sent atomic.Int64
	began := time.Now()
	for range max(1, *callers) {
		go func() {
			msg := &nats.Msg{Subject: *subject, Data: body, Header: nats.Header{"Sluice-Key": {*key}}}
			log.Fatal(repeat(conn, msg, *callers > 0, &sent))
		}()
	}
	<-ctx.Done()
	fmt.Println(float64(sent.Load()) / time.Since(began).Seconds())
}

// repeat returns only if a message cannot be sent, or a request goes unanswered.
func repeat(conn *nats.Conn, msg *nats.Msg, request bool, sent *atomic.Int64) (err error) {
	for err == nil {
		if request {
			_, err = conn.RequestMsg(msg, 10*time.Second)
		} else {
			err = conn.PublishMsg(msg)
		}
		sent.Add(1)
	}
	return err
}
