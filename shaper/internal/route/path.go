package route

import (
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice/sluice/queue"
)

var errHiddenDots = queue.ErrInvalid.Withf(`the path has a ".." next to %%2F, a backslash or ";", which servers read in different ways`)

// EscapedPath returns a request's path as it was sent. Unlike
// [url.URL.EscapedPath] it keeps a %2F in a path that also has, say, a bare "|".
func EscapedPath(u *url.URL) string {
	if u.RawPath == "" || unescape(u.RawPath) != u.Path {
		return u.EscapedPath()
	}
	var b strings.Builder
	for i := range len(u.RawPath) {
		if c := u.RawPath[i]; c <= ' ' || c >= 0x7f || strings.IndexByte("\"#<>?\\^`{|}", c) >= 0 {
			b.WriteString(url.PathEscape(u.RawPath[i : i+1]))
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// Clean takes the dot segments and doubled slashes out of an escaped path. It
// leaves the escapes, and a final slash, as they are.
func Clean(path string) string {
	if strings.HasPrefix(path, "/") && !strings.Contains(path, "//") && !strings.Contains(path, "/.") && !strings.Contains(path, "/%2") {
		return path
	}
	var kept []string
	var plain string
	for piece := range strings.SplitSeq(path, "/") {
		if plain = unescape(piece); plain == ".." {
			kept = kept[:max(0, len(kept)-1)]
		} else if plain != "" && plain != "." {
			kept = append(kept, piece)
		}
	}
	if plain == "" || isDots(plain) {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/")
}

func isDots(segment string) bool { return segment == "." || segment == ".." }

// split returns the segments of an escaped path, decoded, but for the empty ones.
func split(path string) []string {
	segments := make([]string, 0, strings.Count(path, "/"))
	for piece := range strings.SplitSeq(path, "/") {
		if piece != "" {
			segments = append(segments, unescape(piece))
		}
	}
	return segments
}

// otherReadings returns what a clean path is to the servers that cut a segment
// at ";", that take an escaped slash or a backslash for a slash, or that do both.
func otherReadings(path []string) ([][]string, error) {
	if !slices.ContainsFunc(path, func(s string) bool { return strings.ContainsAny(s, `/\;`) }) {
		return nil, nil
	}
	cut := func(s string) []string { return strings.SplitN(s, ";", 2)[:1] }
	part := func(s string) []string { return strings.Split(strings.ReplaceAll(s, `\`, "/"), "/") }
	readings := [][]string{reread(path, cut), reread(path, part)}
	readings = append(readings, reread(readings[0], part), reread(readings[1], cut))
	for _, reading := range readings {
		if slices.Contains(reading, "..") {
			return nil, errHiddenDots
		}
	}
	return readings, nil
}

func reread(path []string, read func(segment string) []string) (segments []string) {
	for _, s := range path {
		segments = append(segments, read(s)...)
	}
	return slices.DeleteFunc(segments, func(s string) bool { return s == "" || s == "." })
}

// unescape decodes the escapes that are well formed, and keeps the others as text.
func unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	plain := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '%' && i+2 < len(text) {
			if n, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		plain = append(plain, c)
	}
	return string(plain)
}
