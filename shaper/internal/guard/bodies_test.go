package guard

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/wire"
)

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestAPanicInABodyLeavesNothingCounted(t *testing.T) {
	var bodies Bodies
	defer func() {
		if recover() == nil || bodies.used.Load() != 0 {
			t.Errorf("%d bytes are counted", bodies.used.Load())
		}
	}()
	body := io.MultiReader(strings.NewReader("some"), readerFunc(func([]byte) (int, error) { panic("as asked") }))
	_, _ = bodies.Read(httptest.NewRequest(http.MethodPost, "/", body), 100)
}

func TestABodyThatTricklesIsRefusedAfterAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var bodies Bodies
		trickle, began := readerFunc(func([]byte) (int, error) { time.Sleep(time.Second); return 1, nil }), time.Now()
		_, err := bodies.Read(httptest.NewRequest(http.MethodPost, "/", trickle), 100)
		if !errors.Is(err, wire.ErrRequestTimeout) || !strings.Contains(err.Error(), "within 1m") || time.Since(began) != 61*time.Second || bodies.used.Load() != 0 {
			t.Errorf("got %v after %v, with %d bytes counted", err, time.Since(began), bodies.used.Load())
		}
	})
}
