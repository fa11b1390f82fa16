package wire

import (
	"encoding/base64"
	"encoding/json"
	"strconv"
	"time"
)

// A writer appends JSON. Its methods that take a name leave out a zero value.
type writer struct {
	out    []byte
	failed bool // the message is one for encoding/json after all
}

func (w *writer) grow(size int) { w.out = make([]byte, 0, size) }

func (w *writer) raw(json string) *writer {
	w.out = append(w.out, json...)
	return w
}

func (w *writer) name(name string) *writer {
	if w.out[len(w.out)-1] != '{' {
		w.raw(",")
	}
	return w.raw(`"`).raw(name).raw(`":`)
}

func (w *writer) text(text string) *writer {
	w.raw(`"`)
	for text != "" {
		plain, escape, rest := cutEscape(text)
		w.raw(plain).raw(escape)
		text = rest
	}
	return w.raw(`"`)
}

// writeEncoded leaves one value to encoding/json.
func writeEncoded[T any](w *writer, v T) *writer {
	out, err := encode(w.out, v)
	if err != nil {
		w.failed = true
		return w
	}
	w.out = out[:len(out)-len("\n")]
	return w
}

func (w *writer) number(n int64) *writer {
	w.out = strconv.AppendInt(w.out, n, 10)
	return w
}

func (w *writer) time(t time.Time) *writer {
	if out, err := t.AppendText(w.raw(`"`).out); err != nil {
		w.failed = true
	} else {
		w.out = out
	}
	return w.raw(`"`)
}

func (w *writer) optional(name, text string) *writer {
	if text != "" {
		w.name(name).text(text)
	}
	return w
}

func (w *writer) given(name string, text *string) *writer {
	if text != nil {
		w.name(name).text(*text)
	}
	return w
}

func (w *writer) optionalNumber(name string, n int64) *writer {
	if n != 0 {
		w.name(name).number(n)
	}
	return w
}

func (w *writer) optionalTime(name string, t time.Time) *writer {
	if !t.IsZero() {
		w.name(name).time(t)
	}
	return w
}

func (w *writer) mark(name string, set bool) *writer {
	if set {
		w.name(name).raw("true")
	}
	return w
}

func (w *writer) binary(name string, data []byte) *writer {
	if data != nil {
		w.out = append(base64.StdEncoding.AppendEncode(w.name(name).raw(`"`).out, data), '"')
	}
	return w
}

func (w *writer) value(name string, value json.RawMessage) *writer {
	if value == nil {
		return w
	}
	s := scanner[[]byte]{rest: value}
	if scalar, ok := s.scalar(); !ok || len(scalar) < len(value) {
		return writeEncoded(w.name(name), value)
	}
	w.name(name)
	w.out = append(w.out, value...)
	return w
}

func (w *writer) meta(meta map[string]string) *writer {
	if meta != nil {
		writeEncoded(w.name("meta"), meta)
	}
	return w
}
