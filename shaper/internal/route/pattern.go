package route

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Pattern is a path in the syntax of [net/http.ServeMux].
type Pattern struct {
	text     string
	segments []segment
	open     bool   // any further segments match
	rest     string // the wildcard that they make up, if they have one
}

// A segment is a literal or a wildcard's name.
type segment struct {
	text string
	wild bool
}

var (
	everything = Pattern{text: "/", open: true}
	wildcard   = regexp.MustCompile(`^\{([\pL_][\pL\pN_]*)(\.\.\.)?\}$`)
)

// ParsePattern reads a pattern such as /orders/{id}, /files/{path...}, /static/ or /{$}.
func ParsePattern(text string) (Pattern, error) {
	switch {
	case !strings.HasPrefix(text, "/"):
		return Pattern{}, fmt.Errorf("%.80q must begin with /: a method and a host have fields of their own", text)
	case strings.ContainsAny(text, "?#"):
		return Pattern{}, fmt.Errorf("%.80q has a query or a fragment, and only the path is matched", text)
	}
	p := Pattern{text: text}
	pieces := strings.Split(text[1:], "/")
	for i, piece := range pieces {
		last, found := i == len(pieces)-1, wildcard.FindStringSubmatch(piece)
		switch {
		case piece == "" && last:
			p.open = true
		case piece == "{$}" && last:
		case piece == "" || isDots(unescape(piece)):
			return Pattern{}, fmt.Errorf("%.80q can match no cleaned path: take out //, . and .. from it", text)
		case piece == "*" || piece == "**" || piece[0] == ':':
			return Pattern{}, fmt.Errorf("%.40q is not a wildcard here: write {name} for one segment, or end the path with / for all below it", piece)
		case found == nil && strings.ContainsAny(piece, "{}"), found != nil && found[2] != "" && !last:
			return Pattern{}, fmt.Errorf("%.40q is not a usable wildcard: write {name} as a whole segment, and {name...} or {$} only at the end", piece)
		case found == nil:
			p.segments = append(p.segments, segment{text: unescape(piece)})
		case p.Has(found[1]):
			return Pattern{}, fmt.Errorf("the wildcard %.40q is there twice", found[1])
		case found[2] != "":
			p.open, p.rest = true, found[1]
		default:
			p.segments = append(p.segments, segment{text: found[1], wild: true})
		}
	}
	if len(p.segments) > 0 && p.segments[0] == (segment{text: Reserved}) {
		return Pattern{}, errors.New("/" + Reserved + "/ is kept for the gateway's own URLs")
	}
	return p, nil
}

// Has reports whether the pattern has a wildcard of this name.
func (p *Pattern) Has(name string) bool {
	return name == p.rest || slices.Contains(p.segments, segment{text: name, wild: true})
}

func (p *Pattern) matches(path []string, anyCase bool) bool {
	if len(path) < len(p.segments) || len(path) > len(p.segments) && !p.open {
		return false
	}
	for i, s := range p.segments {
		if !s.wild && s.text != path[i] && (!anyCase || !strings.EqualFold(s.text, path[i])) {
			return false
		}
	}
	return true
}

// value returns a wildcard's part of a path that matches.
func (p *Pattern) value(name string, path []string) string {
	if i := slices.Index(p.segments, segment{text: name, wild: true}); i >= 0 {
		return path[i]
	}
	return strings.Join(path[len(p.segments):], "/")
}
