package main

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/sluicetest"
)

// saleConfig has one limit for live orders and replayed ones. Its max_in_flight
// bounds how many can arrive together when the shop itself has stalled.
const saleConfig = `
limits: {shop: {rate: RATE/s, burst: 5}}
queues: {q: {rate: RATE/s, max_in_flight: 16, budgets: [{limit: shop}]}}
routes: [{match: {method: POST, path: /orders}, upstream: UPSTREAM, limits: [{limit: shop}], on_limit: defer, queue: q}]`

// A shop fails any order that is the 201st within a second.
type shop struct {
	mu       sync.Mutex
	arrivals []time.Time
	orders   []string
	failed   int
}

func (s *shop) serve(w http.ResponseWriter, r *http.Request) {
	order, _ := io.ReadAll(r.Body)
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.arrivals, s.orders = append(s.arrivals, now), append(s.orders, string(order))
	if n := len(s.arrivals); n > 200 && now.Sub(s.arrivals[n-201]) < time.Second {
		s.failed++
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	w.WriteHeader(http.StatusCreated)
	fmt.Fprintf(w, "receipt %s", order)
}

// busiestSecond returns the most orders that arrived within any one second.
func (s *shop) busiestSecond() (most int) {
	first := 0
	for i, at := range s.arrivals {
		for at.Sub(s.arrivals[first]) >= time.Second {
			first++
		}
		most = max(most, i-first+1)
	}
	return most
}

// placeOrder returns the status URL if the order was deferred.
func placeOrder(client *http.Client, gateway, order string) (statusURL string, err error) {
	response, err := client.Post(gateway+"/orders", "text/plain", strings.NewReader(order))
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusAccepted && string(body) != "receipt "+order {
		err = fmt.Errorf("order %s: %s: %s", order, response.Status, body)
	}
	return response.Header.Get("Location"), err
}

func TestFlashSale(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	const orders, within = 5000, 2 * time.Second
	var s shop
	n, upstream := startGateway(t, strings.ReplaceAll(saleConfig, "RATE", "160"), s.serve)
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}, Timeout: sluicetest.Patience}
	defer client.CloseIdleConnections()

	statusURLs, start := make([]string, orders), time.Now()
	var buyers errgroup.Group
	buyers.SetLimit(256)
	for i := range orders {
		time.Sleep(time.Until(start.Add(within * time.Duration(i) / orders)))
		buyers.Go(func() (err error) {
			statusURLs[i], err = placeOrder(client, n.GatewayURL, strconv.Itoa(i))
			return err
		})
	}
	if err := buyers.Wait(); err != nil {
		t.Fatal(err)
	}
	placed, live := time.Since(start), 0
	for i, statusURL := range statusURLs {
		if statusURL == "" {
			live++
		} else if got := awaitAnswer(t, n, statusURL).Want(http.StatusCreated).Body; got != fmt.Sprint("receipt ", i) {
			t.Fatalf("order %d got %q", i, got)
		}
	}
	n.Stop()
	upstream.Close()

	seen := map[string]bool{}
	for _, order := range s.orders {
		seen[order] = true
	}
	if s.failed != 0 || len(s.orders) != orders || len(seen) != orders || live == 0 || live == orders {
		t.Errorf("the shop got %d requests for %d orders, %d of them live, and failed %d", len(s.orders), len(seen), live, s.failed)
	}
	t.Logf("placed in %v, %d live; the last reached the shop after %v; its busiest second had %d",
		placed, live, s.arrivals[len(s.arrivals)-1].Sub(start), s.busiestSecond())
}

func TestLiveAndReplayedRequestsShareALimit(t *testing.T) {
	t.Parallel()
	const rate, each = 50, 30
	var s shop
	n, upstream := startGateway(t, strings.ReplaceAll(saleConfig, "RATE", strconv.Itoa(rate)), s.serve)
	// The flood goes on until both kinds have had their turns in the midst of it.
	start, live, waiting := time.Now(), 0, 0
	for i := 0; live < 5+each || n.Metric(`sluice_jobs_ended_total{queue="q",state="done"}`) < each; i++ {
		statusURL, err := placeOrder(http.DefaultClient, n.GatewayURL, strconv.Itoa(i))
		if err != nil || time.Since(start) > sluicetest.Patience {
			t.Fatalf("after %d live and %d deferred orders: %v", live, waiting, err)
		}
		if statusURL == "" {
			live++
		} else {
			waiting++
		}
	}
	n.Stop()
	upstream.Close()
	if most := 5 + rate*s.arrivals[len(s.arrivals)-1].Sub(start).Seconds(); float64(len(s.orders)) > most {
		t.Errorf("%d orders reached the shop, and the limit allows %.0f", len(s.orders), most)
	}
	t.Logf("%d live, %d replayed, %d deferred", live, len(s.orders)-live, waiting)
}
