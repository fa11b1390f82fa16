package streams

import "testing"

func TestOnlyServersThatAreUnsafeAreRefused(t *testing.T) {
	for version, want := range map[string]struct{ alone, clustered bool }{
		"2.9.25": {}, "2.10.7": {alone: true}, "2.10.22": {alone: true}, "2.10.23": {true, true},
		"2.11.0-RC.1": {true, true}, "2.100.0": {true, true}, "3.0.0": {true, true}, "a custom build": {true, true},
	} {
		if alone, clustered := checkVersion(version, false), checkVersion(version, true); (alone == nil) != want.alone || (clustered == nil) != want.clustered {
			t.Errorf("%s: alone %v; in a cluster %v", version, alone, clustered)
		}
	}
}
