package route

import (
	"encoding/json"
	"regexp"
)

var digested = regexp.MustCompile("^" + digestPrefix + "[0-9a-f]{32}$")

// A Mask says, for keys of each number of parts, which parts are credentials.
type Mask map[int][]bool

// MaskOf returns the mask of the limits' keys, or nil if none has a credential.
func MaskOf(limits ...Limit) (m Mask) {
	for _, limit := range limits {
		for i, part := range limit.Key {
			if !part.secret() {
				continue
			}
			if m == nil {
				m = Mask{}
			}
			if m[len(limit.Key)] == nil {
				m[len(limit.Key)] = make([]bool, len(limit.Key))
			}
			m[len(limit.Key)][i] = true
		}
	}
	return m
}

// Apply turns a key as people write it into the key that a deferring route makes
// of the same values. It leaves a digest as it is, so it may be applied twice.
func (m Mask) Apply(key string) string {
	var values []string
	if key == "" || key[0] != '[' || json.Unmarshal([]byte(key), &values) != nil || len(values) < 2 || m[len(values)] == nil {
		values = []string{key}
	}
	if m[len(values)] == nil {
		return key
	}
	for i, secret := range m[len(values)] {
		if secret && values[i] != "" && !digested.MatchString(values[i]) {
			values[i] = digest(values[i])
		}
	}
	return joinKey(values...)
}
