package main

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

const keyedByCredentials = `
trusted_proxies: [127.0.0.1]
limits:
  bearer: {rate: 2/day, overrides: {Bearer SECRET-vip: unlimited}}
  cookie: {rate: 2/day, overrides: {'["GET","SECRET-vip"]': unlimited}}
  second: {rate: 2/day, overrides: {SECRET-vip: unlimited}}
  asked: {rate: 2/day, overrides: {SECRET-vip: unlimited}}
  roomy: {rate: 1000/s}
queues:
  q: {rate: 1/s}
routes:
  - {match: {path: /reject}, upstream: UPSTREAM, limits: [{limit: bearer, key: ["header:Authorization"]}]}
  - {match: {path: /anonymous}, upstream: UPSTREAM, limits: [{limit: bearer, key: [ip]}]}
  - {match: {path: /hold}, upstream: UPSTREAM, limits: [{limit: cookie, key: [method, "cookie:sid"]}], on_limit: hold}
  - {match: {path: /defer}, upstream: UPSTREAM, limits: [{limit: roomy}, {limit: second, key: ["header:X-API-Key"]}], on_limit: defer, queue: q}
  - {match: {path: /elsewhere}, limits: [{limit: asked, key: ["query:api_key"]}]}`

func TestACredentialIsADigestOnEveryKindOfRoute(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	redis.SetUser(redistest.DocumentedACL(t, limitsPage)...)
	n, _ := startGateway(t, keyedByCredentials, func(http.ResponseWriter, *http.Request) {},
		"SLUICE_REDIS_URL="+redistest.AsUser(redis.URL())+"?timeout=20s", "SLUICE_LOG_LEVEL=debug")
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	// This store names its keys as an earlier version of the gateway did.
	earlier, err := redisstore.Open(redis.URL(), redisstore.Options{Timeout: 20 * time.Second})
	if err != nil {
		t.Fatal(err)
	}
	defer earlier.Close()
	twoADay, _ := algorithms.NewLimit(algorithms.Config{Rate: algorithms.Rate{N: 2, Period: 24 * time.Hour}})

	var shown string
	for _, tt := range []struct {
		limit, key, request string
		headers             []string // SECRET stands for the credential, here and in key
		over                int
	}{
		{"bearer", "Bearer SECRET", "GET /reject", []string{"Authorization: Bearer SECRET"}, http.StatusTooManyRequests},
		{"cookie", `["GET","SECRET"]`, "GET /hold", []string{"Cookie: sid=SECRET"}, http.StatusTooManyRequests},
		{"second", "SECRET", "GET /defer", []string{"X-API-Key: SECRET"}, http.StatusAccepted},
		{"asked", "SECRET", "GET /_sluice/auth", []string{"X-Forwarded-Method: GET", "X-Forwarded-Uri: /elsewhere?api_key=SECRET"}, http.StatusTooManyRequests},
	} {
		get := func(secret string, statuses ...int) {
			t.Helper()
			headers := strings.Split(strings.ReplaceAll(strings.Join(tt.headers, "\n"), "SECRET", secret), "\n")
			for _, status := range statuses {
				shown += via(t, n.GatewayURL, tt.request, "", headers...).Want(status).Body
			}
		}
		if _, err := earlier.Check(t.Context(), []algorithms.Check{{Name: tt.limit, Limit: twoADay, Key: tt.key, Cost: 1}}); err != nil {
			t.Fatal(err)
		}
		get("SECRET", http.StatusOK, tt.over)
		get("SECRET-vip", http.StatusOK, http.StatusOK, http.StatusOK)
		n.Do("POST /v1/check", fmt.Sprintf(`{"checks": [{"limit": %q, "key": %q}]}`, tt.limit, tt.key)).Want(http.StatusTooManyRequests)
		n.Do("POST /v1/limits/"+tt.limit+"/reset", fmt.Sprintf(`{"key": %q}`, tt.key)).Want(http.StatusOK)
		get("SECRET", http.StatusOK, http.StatusOK, tt.over)
		shown += n.Do("GET /v1/limits/"+tt.limit, "").Want(http.StatusOK).Body
	}

	sum := sha256.Sum256([]byte("Bearer SECRET"))
	digest := fmt.Sprintf("sha256:%x", sum[:16])
	via(t, n.GatewayURL, "GET /reject", "", "Authorization: "+digest).Want(http.StatusOK) // which is not the key of that digest
	n.Do("POST /v1/limits/bearer/reset", `{"key": "`+digest+`"}`).Want(http.StatusOK)
	via(t, n.GatewayURL, "GET /reject", "", "Authorization: Bearer SECRET").Want(http.StatusOK)
	for range 3 {
		via(t, n.GatewayURL, "GET /anonymous", "")
	}
	limits := n.Do("GET /v1/limits", "").Want(http.StatusOK).Body
	if !strings.Contains(limits, `"`+digest+`"`) || !strings.Contains(limits, `"127.0.0.1"`) {
		t.Errorf("the most limited keys lack the digest or the address: %s", limits)
	}
	shown += limits + n.Do("GET /v1/queues/q/jobs", "").Body + n.Do("GET /metrics", "").Body + n.Log() + fmt.Sprint(redis.Client().Keys(t.Context(), "*").Val())
	if at := strings.Index(shown, "SECRET"); at >= 0 {
		t.Errorf("a credential is shown: %s", shown[max(0, at-200):at+6])
	}
}
