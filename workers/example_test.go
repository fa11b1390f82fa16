package workers_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

func ExampleClient_Submit() {
	client, err := workers.NewHTTP("http://127.0.0.1:8080", nil)
	if err != nil {
		log.Fatal(err)
	}
	job, err := client.Submit(context.Background(), "orders", queue.Submission{
		Payload:        queue.Payload{Body: []byte(`{"order":17}`), ContentType: "application/json"},
		Key:            "acme",
		IdempotencyKey: "order-17",
	})
	if refusal, ok := errors.AsType[*queue.Error](err); ok && refusal.RetryAfter > 0 {
		fmt.Println(refusal.Code, "- try again in", refusal.RetryAfter)
		return
	}
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(job.ID, "leaves at about", job.ETA)
}

func ExampleClient_SubmitBatch() {
	client, err := workers.NewHTTP("http://127.0.0.1:8080", nil)
	if err != nil {
		log.Fatal(err)
	}
	subs := []queue.Submission{{Key: "acme"}, {Key: "globex", Deferrable: new(true)}}
	admissions, err := client.SubmitBatch(context.Background(), "orders", subs)
	if err != nil {
		log.Print("the batch was cut short: ", err)
	}
	for i, admission := range admissions {
		if admission.Err != nil {
			fmt.Println(subs[i].Key, "was not accepted:", admission.Err)
		}
	}
}

func ExampleClient_Consume() {
	nc, err := nats.Connect(nats.DefaultURL, nats.MaxReconnects(-1))
	if err != nil {
		log.Fatal(err)
	}
	defer nc.Close()
	client, err := workers.NewNATS(nc, "")
	if err != nil {
		log.Print(err)
		return
	}

	forward := func(ctx context.Context, job *queue.Job) ([]byte, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://example.com/orders", bytes.NewReader(job.Body))
		if err != nil {
			return nil, workers.Fail(err)
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return nil, err
		}
		_ = response.Body.Close()
		switch status := response.StatusCode; {
		case status == http.StatusTooManyRequests:
			return nil, workers.Throttled(10*time.Second, errors.New(response.Status))
		case status >= 500:
			return nil, workers.RetryAfter(time.Minute, errors.New(response.Status))
		case status >= 400:
			return nil, workers.Fail(errors.New(response.Status))
		}
		return []byte(response.Status), nil
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := client.Consume(ctx, "orders", forward, workers.ConsumeOptions{Concurrency: 8}); err != nil {
		log.Print(err)
	}
}
