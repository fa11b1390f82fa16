package config

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func parse(name string, data []byte, env environment) (*File, error) {
	return parseFile(name, data, env, wire.DefaultNamespace)
}

func testEnv(name string) (string, bool) {
	content, ok := map[string]string{
		"RATE": "7/s", "N": "12", "EMPTY": "", "LINE": "9\n",
		"STRUCTURE": "1/s\nburst: 9", "NESTED": "${N}",
	}[name]
	return content, ok
}

func per(n int64, period time.Duration) algorithms.Rate {
	return algorithms.Rate{N: n, Period: period}
}

// inQueue writes a file whose one queue, q, has the given lines from line 3 on.
func inQueue(lines ...string) string {
	return "queues:\n  q:\n    " + strings.Join(lines, "\n    ") + "\n"
}

func mustParse(t *testing.T, text string) map[string]queue.Config {
	t.Helper()
	file, err := parse("f", []byte(text), testEnv)
	if err != nil {
		t.Fatal(err)
	}
	return file.Queues
}

func wantQueues(t *testing.T, got, want map[string]queue.Config) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		gotText, _ := json.Marshal(got) // follows the pointers that %v would not
		wantText, _ := json.Marshal(want)
		t.Errorf("got  %s\nwant %s", gotText, wantText)
	}
}

// A refusal is a file and the whole of the error for it.
type refusal struct{ name, text, want string }

func testRefusals(t *testing.T, tests []refusal) {
	t.Helper()
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			file, err := parse("f", []byte(tt.text), testEnv)
			if file != nil || err == nil || err.Error() != tt.want {
				t.Errorf("got\n%v\nwant\n%s", err, tt.want)
			}
		})
	}
}

// fullQueues is what testdata/full.yaml and testdata/full.json say.
func fullQueues() map[string]queue.Config {
	mail := queue.DefaultConfig()
	mail.Rate = per(1, 2*time.Second)
	return map[string]queue.Config{"mail": mail, "orders": {
		Rate: per(50, time.Second), Burst: 2, CostRate: per(200_000, time.Minute), MaxCost: 3000,
		Capacity: 4000, Deferrable: true, ParkCapacity: 50_000, MaxBytes: 2 << 30, MaxBody: 64 << 10,
		MaxInFlight: 60, Lease: 45 * time.Second, TTL: 90 * time.Minute,
		Retry: queue.Retry{Attempts: 7, Backoff: 250 * time.Millisecond, MaxBackoff: time.Minute},
		Keep: queue.Keep{
			Finished: 2 * time.Hour, FinishedCount: 80, Dead: 7 * 24 * time.Hour,
			Idempotency: 12 * time.Hour, IdempotencyCount: 90,
		},
		PerKey: &queue.PerKey{
			KeyLimits: queue.KeyLimits{
				Rate: per(5, time.Second), Burst: 3, CostRate: per(20_000, time.Minute),
				Weight: 1.5, Capacity: 100, ParkCapacity: new(0), MaxInFlight: 4,
			},
			Ordered: true,
			Overrides: map[string]queue.KeyLimits{
				"café": {
					Rate: per(20, time.Second), Burst: 5, CostRate: per(9, time.Hour),
					Weight: 4, Capacity: 11, ParkCapacity: new(12), MaxInFlight: 13,
				},
				"a/b 😀": {Weight: 0.25},
			},
		},
	}}
}

func TestLoadReadsEveryField(t *testing.T) {
	for _, path := range []string{"testdata/full.yaml", "testdata/full.json"} {
		file, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		wantQueues(t, file.Queues, fullQueues())
	}
}

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sluice.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLoadReadsTheProcessEnvironment(t *testing.T) {
	t.Setenv("ORDERS_RATE", "3/min")
	file, err := Load(writeFile(t, inQueue("rate: ${ORDERS_RATE}")))
	if err != nil {
		t.Fatal(err)
	}
	if got := file.Queues["q"].Rate; got != per(3, time.Minute) {
		t.Errorf("rate = %v, want 3/min", got)
	}
}

func TestLoadNamesTheFile(t *testing.T) {
	for path, want := range map[string]string{
		t.TempDir(): ": cannot read the configuration: it is a directory: name a YAML or JSON file",
		writeFile(t, strings.Repeat(" ", 16<<20+1)):    ": cannot read the configuration: it is larger than 16MiB",
		writeFile(t, inQueue("rate: 1/s", "burst: 0")): ":4: queues.q.burst: must be from 1 to 1000000000, not 0",
	} {
		if _, err := Load(path); err == nil || err.Error() != path+want {
			t.Errorf("got %v, want %s", err, path+want)
		}
	}
}

func TestLoadMissingFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "absent.yaml")
	_, err := Load(path)
	if !errors.Is(err, fs.ErrNotExist) || strings.Count(err.Error(), path) != 1 {
		t.Errorf("got %v, want fs.ErrNotExist and the path once", err)
	}
}
