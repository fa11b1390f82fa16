package trace

import (
	"errors"
	"net/netip"
	"strings"
)

var (
	accessColumns = [...]string{"time", "ip", "user", "method", "path", "status", "bytes", "referer", "agent"}
	errNotAccess  = errors.New(`it is not a line of an access log, such as 192.0.2.1 - - [02/Jan/2026:15:04:05 +0000] "GET / HTTP/1.1" 200 12`)
)

// An accessLog is in the common or the combined format of Apache and nginx.
// A virtual host may come first, and anything may come last.
type accessLog struct{ cells [len(accessColumns)]cell }

func (*accessLog) columns() []string { return accessColumns[:] }

func (a *accessLog) split(l line) ([]cell, error) {
	if strings.TrimSpace(l.text) == "" {
		return nil, errNoRow
	}
	who, rest, _ := strings.Cut(l.text, "[")
	when, rest, _ := strings.Cut(rest, "]")
	request, rest, ok := cutQuoted(rest)
	before := strings.Fields(who)
	if !ok || len(before) < 3 {
		return nil, errNotAccess
	}
	method, target := cutWord(request)
	target, _ = cutWord(target)
	path, _, _ := strings.Cut(target, "?")
	status, rest := cutWord(rest)
	size, rest := cutWord(rest)
	if size == "-" {
		size = "0"
	}
	referer, rest, _ := cutQuoted(rest)
	agent, _, _ := cutQuoted(rest)
	for i, text := range [...]string{when, clientOf(before[:len(before)-2]), before[len(before)-1], method, path, status, size, referer, agent} {
		if text == "-" {
			text = ""
		}
		a.cells[i].text = text
	}
	return a.cells[:], nil
}

// clientOf returns the first address among the words, as the gateway makes a key of it, or else the last word.
func clientOf(words []string) string {
	for _, word := range words {
		word = strings.TrimSuffix(word, ",")
		addr, err := netip.ParseAddr(word)
		switch addr = addr.Unmap(); {
		case err != nil:
		case addr.Is6():
			return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String()
		default:
			return addr.String()
		}
	}
	return words[len(words)-1]
}

func cutWord(text string) (word, rest string) {
	text = strings.TrimSpace(text)
	if end := strings.IndexAny(text, " \t"); end >= 0 {
		return text[:end], text[end:]
	}
	return text, ""
}

// cutQuoted leaves escapes as they are written.
func cutQuoted(text string) (quoted, rest string, ok bool) {
	if text, ok = strings.CutPrefix(strings.TrimSpace(text), `"`); !ok {
		return "", "", false
	}
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return text[:i], text[i+1:], true
		}
	}
	return "", "", false
}
