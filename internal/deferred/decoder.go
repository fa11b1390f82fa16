package deferred

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net/http"
)

// A decoder reads fields until the first fault, and zeros after it.
type decoder struct {
	rest []byte
	err  error
}

func open(data []byte, mark string) *decoder {
	rest, marked := bytes.CutPrefix(data, []byte(mark))
	switch {
	case !marked || len(rest) == 0:
		return &decoder{err: errDamaged}
	case rest[0] != version:
		return &decoder{err: fmt.Errorf("the stored form has version %d, and this Sluice reads version %d", rest[0], version)}
	}
	return &decoder{rest: rest[1:]}
}

func (d *decoder) fail() { d.rest, d.err = nil, cmp.Or(d.err, errDamaged) }

func (d *decoder) take(n uint64) (taken []byte) {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	taken, d.rest = d.rest[:n], d.rest[n:]
	return taken
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) text() string { return string(d.take(d.number())) }

func (d *decoder) header() http.Header {
	header := http.Header{}
	for name := d.text(); name != ""; name = d.text() {
		header[name] = append(header[name], d.text())
	}
	return header
}
