package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
)

func TestTheLogHoldsNoPayloadAndNoSecret(t *testing.T) {
	t.Parallel()
	b := startBusy(t, "SLUICE_LOG_LEVEL=debug")
	b.Configure(fast + `
tokens:
  - {name: a, secret:hush-typo, can: [admin]}
  - hush-bare
  - {name: b, secret: "${hush-", can: [read]}
routes: [{match: {path: /}, upstream: "http://user:hush-password@127.0.0.1"}]`)
	b.AwaitLog("the configuration is refused")
	b.Configure(fast + "\ntokens:\n  - name: a\n    secret: \"hush-unclosed\n    can: [admin]\n")
	b.AwaitLog("(?s)the configuration is refused.*the configuration is refused")
	b.Stop()
	for _, trouble := range []string{"a delivery failed", "an upstream gave no response", "a message cannot be a job"} {
		b.AwaitLog(trouble)
	}
	for line := range strings.Lines(b.Log()) {
		if strings.Contains(line, private) {
			t.Errorf("logged: %s", line)
		}
	}
}

func TestEveryLineOfTheLogCanBeJSON(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Password("hush-redis"))
	redis.Stop()
	for level, want := range map[string]string{"debug": "the Redis client reports", "WARN": "Redis does not answer"} {
		n := sluicetest.New(t, onlyLimits, "SLUICE_LOG_FORMAT=json", "SLUICE_LOG_LEVEL="+level, "SLUICE_REDIS_URL="+redis.URL())
		n.Launch()
		n.AwaitLog(want)
		n.Stop()
		for line := range strings.Lines(n.Log()) {
			var record struct{ Time, Level, Msg string }
			err := json.Unmarshal([]byte(line), &record)
			if err != nil || record.Time == "" || strings.Contains(line, private) || level == "WARN" && record.Level != "WARN" {
				t.Errorf("at level %s: %v: %s", level, err, line)
			}
		}
	}
}

func TestWrongLogAndReloadSettingsAreNamed(t *testing.T) {
	t.Parallel()
	sluice(t, []string{"SLUICE_LOG_LEVEL=loud", "SLUICE_LOG_FORMAT=xml"}, "serve").want(t, 1,
		"SLUICE_LOG_LEVEL: must be debug, info, warn or error", "SLUICE_LOG_FORMAT: must be text or json")
	sluice(t, []string{"SLUICE_RELOAD=never"}, "serve").want(t, 1, "SLUICE_RELOAD: must be change or signal")
}
