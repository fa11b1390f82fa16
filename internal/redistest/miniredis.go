package redistest

import (
	_ "embed"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
)

//go:embed struct.lua
var structLibrary string

// AnyURL starts a real server if there is one, and otherwise miniredis.
func AnyURL(t testing.TB) string {
	t.Helper()
	if Installed(t) {
		return Start(t).URL()
	}
	return MiniURL(t)
}

// MiniURL starts miniredis, which runs scripts but expires no key by itself.
func MiniURL(t testing.TB) string {
	t.Helper()
	m := miniredis.RunT(t)
	m.Server().SetPreHook(func(_ *server.Peer, command string, args ...string) (answered bool) {
		if strings.EqualFold(command, "eval") && len(args) > 0 {
			args[0] = structLibrary + args[0]
		}
		return false
	})
	return "redis://" + m.Addr()
}
