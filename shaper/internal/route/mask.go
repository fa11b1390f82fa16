package route

import (
	"encoding/json"
	"net/netip"
	"strings"
)

// A Mask replaces the credentials in keys by their digests.
type Mask struct {
	secret    positions
	addresses positions // where a client's address is left as it is
}

// positions marks some of the parts of keys, for keys of each number of parts.
type positions map[int][]bool

func positionsOf(limits []Limit, marked func(Part) bool) (found positions) {
	for _, limit := range limits {
		for i, part := range limit.Key {
			if !marked(part) {
				continue
			}
			if found == nil {
				found = positions{}
			}
			if found[len(limit.Key)] == nil {
				found[len(limit.Key)] = make([]bool, len(limit.Key))
			}
			found[len(limit.Key)][i] = true
		}
	}
	return found
}

// MaskOf returns the mask of the limits' keys, or nil if none has a credential.
// Where one of them has a credential and another has something else, both are
// replaced, since a key does not say which route it is from.
func MaskOf(limits ...Limit) *Mask {
	secret := positionsOf(limits, Part.secret)
	if secret == nil {
		return nil
	}
	return &Mask{secret: secret}
}

// SparingAddresses returns the same mask, but that it leaves an address as it is
// wherever one of the limits has the part ip.
func (m *Mask) SparingAddresses(limits ...Limit) *Mask {
	return &Mask{secret: m.secret, addresses: positionsOf(limits, func(p Part) bool { return p.Source == FromIP })}
}

// Apply turns a key as people write it into the key that is counted and shown. It
// leaves a digest as it is, so it may be applied twice.
func (m *Mask) Apply(key string) string {
	values := m.partsOf(key)
	if values == nil {
		if m.secret[1] == nil {
			return key
		}
		return m.hide(key, 0, 1)
	}
	for i, value := range values {
		values[i] = m.hide(value, i, len(values))
	}
	return joinKey(values...)
}

// partsOf returns nil unless the key has several parts, and keys of that many have a credential.
func (m *Mask) partsOf(key string) []string {
	if !strings.HasPrefix(key, "[") {
		return nil
	}
	var values []string
	err := json.Unmarshal([]byte(key), &values)
	if err != nil || len(values) < 2 || m.secret[len(values)] == nil {
		return nil
	}
	return values
}

// hide takes the value at an index of a key of so many parts.
func (m *Mask) hide(value string, index, parts int) string {
	spared := m.addresses[parts] != nil && m.addresses[parts][index] && isAddress(value)
	if !m.secret[parts][index] || value == "" || spared || isDigest(value) {
		return value
	}
	return digest(value)
}

// isAddress reports whether a value is one that ipKey gives.
func isAddress(value string) bool {
	ip, err := netip.ParseAddr(strings.TrimSuffix(value, "/64"))
	return err == nil && ipKey(ip) == value
}

func isDigest(value string) bool {
	digits, prefixed := strings.CutPrefix(value, digestPrefix)
	return prefixed && len(digits) == 32 && strings.Trim(digits, "0123456789abcdef") == ""
}
