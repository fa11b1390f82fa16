package queues

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

// BenchmarkOverloadMemory has 64 clients send large batches to eight full queues,
// each as fast as it is answered. Nothing is stored, so the peak is that of the requests under way.
func BenchmarkOverloadMemory(b *testing.B) {
	const clients, queues = 64, 8
	batchOf := func(job string, count int) []byte {
		return []byte(`{"jobs":[` + strings.Repeat(job+",", count-1) + job + `]}`)
	}
	var meta []string
	for i := range 32 {
		meta = append(meta, fmt.Sprintf(`"%x":""`, i))
	}
	large := `{"body":"` + strings.Repeat("x", 500*units.KiB) + `"}`
	config := "queues:\n"
	for i := range queues {
		config += fmt.Sprintf("  q%d: {rate: 1/s, capacity: 1}\n", i)
	}
	for _, c := range []struct {
		name string
		body []byte
	}{
		{"6MB-of-empty-jobs", batchOf("{}", 2_000_000)},
		{"60MB-of-empty-jobs", batchOf("{}", 20_000_000)},
		{"full-metas", batchOf(`{"meta":{`+strings.Join(meta, ",")+`}}`, wire.MaxBatch)},
		{"4MB-of-bodies", batchOf(large, 8)},
		{"60MB-of-bodies", batchOf(large, 120)},
	} {
		b.Run(c.name, func(b *testing.B) {
			f := newFigures(b)
			for range *turns {
				node := sluicetest.Start(b, config)
				ctx, cancel := context.WithTimeout(b.Context(), *span)
				var answered, refused atomic.Int64
				var sending sync.WaitGroup
				for i := range clients {
					sending.Go(func() {
						postUntil(ctx, fmt.Sprintf("%s/v1/queues/q%d/batch", node.URL, i%queues), c.body, &answered, &refused)
					})
				}
				sending.Wait()
				cancel()
				peak, err := residentMB(node.PID(), "VmHWM")
				must(b, err)
				f.add("peak MB", peak)
				f.add("answered", float64(answered.Load()))
				f.add("refused for lack of room", float64(refused.Load()))
				node.Kill()
			}
		})
	}
}

// postUntil counts a request that breaks off as refused, as one does that is refused before it is sent whole.
func postUntil(ctx context.Context, url string, body []byte, answered, refused *atomic.Int64) {
	for {
		request, _ := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body)) // its URL is well formed
		response, err := http.DefaultClient.Do(request)
		if err == nil {
			_, err = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
		switch {
		case ctx.Err() != nil:
			return
		case err != nil || response.StatusCode == http.StatusServiceUnavailable:
			refused.Add(1)
		default:
			answered.Add(1)
		}
	}
}
