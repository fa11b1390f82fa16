package redisstore_test

import (
	"strings"
	"testing"

	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

func TestBadURLsAreExplainedWithoutThePassword(t *testing.T) {
	for url, want := range map[string]string{
		"":                                      "must begin with",
		"127.0.0.1:6379":                        "must begin with",
		"http://:hunter2@127.0.0.1":             "must begin with",
		"redis://:hunter2#@127.0.0.1":           "percent-encode",
		"redis://:hunter2/x@127.0.0.1":          "percent-encode",
		"redis://:hunter2%@127.0.0.1":           "percent-encode",
		"redis://:hunter2@":                     "needs a host",
		"redis://127.0.0.1:70000":               "port",
		"redis://127.0.0.1,127.0.0.1:1":         "several hosts",
		"redis://127.0.0.1/hunter2":             "database",
		"redis+cluster://127.0.0.1/1":           "other than 0",
		"redis+sentinel://127.0.0.1":            "master's name",
		"redis://127.0.0.1?hunter2":             "unknown",
		"redis://127.0.0.1?ca_file=ca.pem":      "unknown",
		"redis://127.0.0.1?timeout=5":           "with a unit",
		"rediss://127.0.0.1?ca_file=absent":     "cannot be read",
		"rediss://127.0.0.1?ca_file=url.go":     "no PEM",
		"rediss://127.0.0.1?cert_file=store.go": "cannot be used",
	} {
		if _, err := redisstore.Open(url, redisstore.Options{}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", url, err, want)
		}
	}
	if _, err := redisstore.Open("redis://127.0.0.1", redisstore.Options{Namespace: "{a}"}); err == nil {
		t.Error("a namespace with a hash tag was taken")
	}
}

func TestPasswordAndTLS(t *testing.T) {
	t.Parallel()
	url := redistest.Start(t, redistest.Password("p@ss/w:rd#%"), redistest.TLS()).URL()
	spend(t, open(t, url, redisstore.Options{}), bucket(t, "k"), 39)
	spend(t, open(t, strings.Replace(url, "?", "/3?", 1), redisstore.Options{}), bucket(t, "k"), 39)
	untrusting, _, _ := strings.Cut(url, "?")
	for url, want := range map[string]string{
		strings.Replace(url, "p%40ss", "wrong", 1): "WRONGPASS",
		untrusting:                       "certificate",
		url + "&server_name=example.com": "certificate",
	} {
		if _, err := ask(t, open(t, url, redisstore.Options{}), bucket(t, "k")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
