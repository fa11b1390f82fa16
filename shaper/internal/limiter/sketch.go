package limiter

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/wire"
)

const (
	sketchKeys = 128
	sketchSpan = 30 * time.Minute
	shownKeys  = 20
)

// A sketch finds the keys that were limited most in this span of time and the
// one before, in bounded memory. It is the summary of Misra and Gries: within a
// span, a count is never too high, and too low by at most 1/129 of all denials.
type sketch struct {
	mu            sync.Mutex
	span          int64
	recent, older map[string]*int64
}

func (s *sketch) add(key string, now time.Time) {
	key = key[:min(len(key), wire.MaxKeyBytes)]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance(now)
	switch count := s.recent[key]; {
	case count != nil:
		*count++
	case len(s.recent) < sketchKeys:
		s.recent[strings.Clone(key)] = new(int64(1)) // the key may be a part of a large request
	default:
		// Each step here undoes an earlier increment, so the cost per denial is constant.
		for other, count := range s.recent {
			if *count--; *count == 0 {
				delete(s.recent, other)
			}
		}
	}
}

func (s *sketch) advance(now time.Time) {
	span := now.UnixNano() / int64(sketchSpan)
	if span <= s.span && s.recent != nil {
		return
	}
	if s.older = nil; span == s.span+1 {
		s.older = s.recent
	}
	s.span, s.recent = span, map[string]*int64{}
}

// top returns the most limited keys, the worst first.
func (s *sketch) top(now time.Time) []wire.LimitedKey {
	sums := map[string]int64{}
	s.mu.Lock()
	s.advance(now)
	for _, counts := range []map[string]*int64{s.recent, s.older} {
		for key, count := range counts {
			sums[key] += *count
		}
	}
	s.mu.Unlock()
	keys := make([]wire.LimitedKey, 0, len(sums))
	for key, sum := range sums {
		keys = append(keys, wire.LimitedKey{Key: key, Denied: sum})
	}
	slices.SortFunc(keys, func(a, b wire.LimitedKey) int {
		return cmp.Or(cmp.Compare(b.Denied, a.Denied), cmp.Compare(a.Key, b.Key))
	})
	return keys[:min(len(keys), shownKeys)]
}
