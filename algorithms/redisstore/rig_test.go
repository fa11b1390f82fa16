package redisstore_test

import (
	"cmp"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms/redisstore"
)

// patience outlasts any stall of a busy machine.
const patience = 30 * time.Second

func open(t *testing.T, url string, opts redisstore.Options) *redisstore.Store {
	t.Helper()
	opts.Timeout = cmp.Or(opts.Timeout, patience)
	s, err := redisstore.Open(url, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}
