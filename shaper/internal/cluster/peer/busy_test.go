package peer

import (
	"context"
	"testing"
)

func TestTheCallsThatANodeWorksOnAreBounded(t *testing.T) {
	r := newRig(t)
	const size = maxServing/8 - callOverhead
	request := make([]byte, size)
	// Eight other nodes each have a call under way. They are given to the line as they would be once whole.
	for number := range uint64(8) {
		r.callee.deliver(label{"other", kindCall, number}, request)
		<-r.arrived
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		select {
		case <-r.arrived:
			cancel()
		case <-ctx.Done():
		}
	}()
	answer, err := r.caller.Call(ctx, "callee", []byte("x"))
	if err != nil || string(answer.Data) != "busy" {
		t.Errorf("the call too many got %+v, %v", answer, err)
	}
}
