package peer

import (
	"encoding/binary"
	"time"
)

// startProbing sets the timer, which runs only while calls are under way. l.mu is held.
func (l *Line) startProbing() {
	if !l.probing && !l.closed {
		l.probing, l.timer = true, time.AfterFunc(probeEvery, l.probe)
	}
}

// probe tells each node which of its answers this one is waiting for, in one
// message however many they are, and gives up on the nodes that are silent.
// Silence is counted in probes, so a node that was frozen blames nobody.
func (l *Line) probe() {
	waiting := make(map[string][]byte)
	l.mu.Lock()
	upTo := l.count
	for number, call := range l.outgoing {
		if call.silent++; call.silent > silentProbes {
			l.finish(number, nil, ErrLost)
		} else if call.sent {
			waiting[call.to] = binary.BigEndian.AppendUint64(waiting[call.to], number)
		} else {
			upTo = min(upTo, number-1)
		}
	}
	for m, call := range l.incoming {
		if call.silent++; call.silent > silentProbes {
			l.abandon(m)
		}
	}
	if l.probing = false; len(l.outgoing)+len(l.incoming) > 0 {
		l.startProbing()
	}
	l.mu.Unlock()
	for to, numbers := range waiting {
		l.tell(to, kindWaiting, upTo, numbers)
	}
}

// probed answers a probe, which lists all the calls up to a number that its
// sender still waits for. l.mu is held.
func (l *Line) probed(from string, upTo uint64, waiting map[uint64]bool) {
	for m, call := range l.incoming {
		switch {
		case m.from != from:
		case waiting[m.number]:
			// If its answer has been sent, that arrives before the word that it is lost, or never.
			call.silent, waiting[m.number] = 0, call.answered
		case m.number <= upTo && call.undo == nil:
			l.abandon(m) // its cancellation was lost
		}
	}
	var lost []byte
	for number, isLost := range waiting {
		if isLost {
			lost = binary.BigEndian.AppendUint64(lost, number)
		}
	}
	if !l.closed {
		l.tasks.Go(func() { l.tell(from, kindLost, 0, lost) })
	}
}

func numbersOf(data []byte) map[uint64]bool {
	numbers := make(map[uint64]bool, len(data)/8)
	for ; len(data) >= 8; data = data[8:] {
		numbers[binary.BigEndian.Uint64(data)] = true
	}
	return numbers
}
