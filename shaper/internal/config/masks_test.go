package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestAFaultyOverrideIsNamedWithoutItsCredential(t *testing.T) {
	_, err := parseFile("f.yaml", []byte(`
limits: {api: {rate: 1/s, overrides: {SECRET: {rate: fast}}}}
routes: [{match: {path: /}, limits: [{limit: api, key: ["header:X-API-Key"]}]}]`), os.LookupEnv, "sluice")
	if got := fmt.Sprint(err); strings.Contains(got, "SECRET") || !strings.Contains(got, `f.yaml:2: limits.api.overrides."sha256:`) {
		t.Error(got)
	}
}
