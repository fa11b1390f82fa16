package main

import (
	"net/http"
	"strings"
	"testing"
)

func TestACredentialIsOneKeyWhereverItComesFrom(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, `
limits:
  one: {rate: 1/365d, overrides: {SECRET-vip: unlimited}}
  two: {rate: 1/365d, overrides: {'["GET","SECRET-vip"]': unlimited}}
queues:
  q: {per_key: {rate: 1/s, overrides: {SECRET-a: {rate: 77/s}}}}
routes:
  - {match: {path: /one}, upstream: UPSTREAM, limits: [{limit: one, key: ["header:X-API-Key"]}], on_limit: defer, queue: q}
  - {match: {path: /two}, upstream: UPSTREAM, limits: [{limit: two, key: [method, "header:X-API-Key"]}], on_limit: defer, queue: q}`,
		func(http.ResponseWriter, *http.Request) {})
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	for limit, key := range map[string]string{"one": `"SECRET-a"`, "two": `"[\"GET\",\"SECRET-a\"]"`} {
		get := func(secret string, status int) {
			t.Helper()
			via(t, n.GatewayURL, "GET /"+limit, "", "X-API-Key: "+secret).Want(status)
		}
		get("SECRET-vip", http.StatusOK)
		get("SECRET-vip", http.StatusOK)

		get("SECRET-a", http.StatusOK)
		n.Do("POST /v1/check", `{"checks": [{"limit": "`+limit+`", "key": `+key+`}]}`).Want(http.StatusTooManyRequests)
		n.Do("POST /v1/limits/"+limit+"/reset", `{"key": `+key+`}`).Want(http.StatusOK)
		get("SECRET-a", http.StatusOK)
		get("SECRET-a", http.StatusAccepted)
	}
	var shown string
	for _, path := range []string{"/v1/queues/q", "/v1/queues/q/keys", "/v1/limits/one", "/v1/limits/two"} {
		shown += n.Do("GET "+path, "").Want(http.StatusOK).Body
	}
	if strings.Contains(shown, "SECRET") || !strings.Contains(shown, `"77/s"`) {
		t.Errorf("the API shows %s", shown)
	}
}
