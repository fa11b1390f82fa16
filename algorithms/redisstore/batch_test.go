package redisstore

import (
	"errors"
	"testing"
)

func TestAFullRedisIsKnownInEitherWording(t *testing.T) {
	const script = "ERR Error running script (call to f_214f28e8): @user_script:459: @user_script: 459: "
	for text, want := range map[string]bool{
		"OOM command not allowed when used memory > 'maxmemory'.":           true,
		script + "-OOM command not allowed when used memory > 'maxmemory'.": true,
		script + "-READONLY You can't write against a read only replica.":   false,
	} {
		if got := isFull(errors.New(text)); got != want {
			t.Errorf("%s: full is %v", text, got)
		}
	}
}
