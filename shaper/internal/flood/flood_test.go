package flood

import (
	"bytes"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	full, calm = "ns.submit.full", "ns.submit.calm"
	span       = 10 * time.Second
)

var (
	cost = Cost(1, 256)
	// allowance is how many such refusals the span has time for.
	allowance = int(span / cost)
)

// A publisher always has more messages to send. Sending one takes it a microsecond, or its pause.
type publisher struct {
	subject string
	pause   time.Duration
}

func (p publisher) message() []byte {
	return fmt.Appendf(nil, "PUB %s 256\r\n%256s\r\n", p.subject, "")
}

func (p publisher) Read(into []byte) (int, error) {
	message := p.message()
	count := len(into) / len(message)
	if p.pause > 0 {
		count = 1
	}
	time.Sleep(max(p.pause, time.Duration(count)*time.Microsecond))
	return copy(into, bytes.Repeat(message, count)), nil
}

// serve reads each publisher for the given time, refuses what goes to the full queue, and returns how many each sent.
func serve(m *Meter, d time.Duration, publishers ...publisher) []int {
	sent, until := make([]int, len(publishers)), time.Now().Add(d)
	var clients sync.WaitGroup
	for i, p := range publishers {
		clients.Go(func() {
			in, buffer, size := m.Slow(p), make([]byte, 64<<10), len(p.message())
			for time.Now().Before(until) {
				n, _ := in.Read(buffer)
				sent[i] += n / size
				for range n / size {
					if p.subject == full {
						m.Refused(full, "", cost)
					} else {
						m.Accepted(calm)
					}
				}
			}
		})
	}
	clients.Wait()
	return sent
}

func TestPublishersThatFloodShareOneAllowanceAndNobodyElseWaits(t *testing.T) {
	for _, flooding := range []int{1, 2, 20} {
		synctest.Test(t, func(t *testing.T) {
			publishers := []publisher{{calm, 100 * time.Microsecond}, {full, 10 * time.Millisecond}}
			for range flooding {
				publishers = append(publishers, publisher{subject: full})
			}
			sent, total := serve(NewMeter("ns"), span, publishers...), 0
			for _, n := range sent[2:] {
				total += n
			}
			if total < allowance*3/4 || total > allowance*5/4 {
				t.Errorf("%d publishers sent %d, want about %d", flooding, total, allowance)
			}
			if sent[0] != 100_000 || sent[1] < 900 {
				t.Errorf("beside %d, a busy client of another queue sent %d of 100,000, and a light one of the same queue %d of 1,000", flooding, sent[0], sent[1])
			}
		})
	}
}

func TestAFloodIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, message := NewMeter("ns"), publisher{subject: full}.message()
		serve(m, time.Second, publisher{subject: full})
		during := m.price(message)
		time.Sleep(lasts + time.Millisecond)
		if during != cost || m.price(message) != 0 {
			t.Errorf("a message costs %v during the flood, and %v after it", during, m.price(message))
		}
	})
}

func TestAnswersAreHeldOnlyBeyondABurstAndNeverForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMeter("ns")
		for i := range burst / cost {
			if held := m.Hold(cost); held > 0 {
				t.Fatalf("refusal %d is held for %v", i, held)
			}
		}
		answered := 0
		for until := time.Now().Add(span); time.Now().Before(until); answered++ {
			time.Sleep(m.Hold(cost))
		}
		if answered < allowance*99/100 || answered > allowance*101/100 {
			t.Errorf("%d were answered, want %d", answered, allowance)
		}
		if held := m.Hold(time.Hour); held != longestWait {
			t.Errorf("a refusal is held for %v", held)
		}
	})
}

func TestOnlyTheFloodsOwnKeyIsShedAndOnlyIfItCannotBeSlowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, read := NewMeter("ns"), 0
		for range 100_000 { // in a fifth of a second
			if m.Sheds(full, "other") || m.Sheds(calm, "flood") {
				t.Fatal("a message that is no part of the flood is shed")
			}
			if !m.Sheds(full, "flood") {
				read++
				m.Refused(full, "flood", cost)
			}
			time.Sleep(2 * time.Microsecond)
		}
		if want := int((200*time.Millisecond + burst) / cost); read < want*9/10 || read > want*11/10 {
			t.Errorf("%d were read, want about %d", read, want)
		}
		m.Slow(publisher{})
		for range 1000 {
			if m.Sheds(full, "flood") {
				t.Fatal("a message is shed although its sender can be slowed")
			}
		}
	})
}
