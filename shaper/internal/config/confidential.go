package config

import "strings"

// confidential reads a value that no message may repeat. parse's errors must not either.
func confidential[T any](v *value, want string, parse func(string) (T, error)) (got T, ok bool) {
	if v.node.kind == kindBroken {
		v.fail("starts with a sign that YAML reads as an alias or a tag: put it in quotes")
		return got, false
	}
	if v.node.kind != kindScalar {
		v.failShape(want)
		return got, false
	}
	text, faults := v.reader.env.expand(v.node.text)
	for _, fault := range faults {
		if strings.HasPrefix(fault, `"`) { // it quotes what follows the ${
			fault = "has a ${ that is not a variable: write ${NAME}, or $${ for a literal ${"
		}
		v.fail(fault)
	}
	if faults != nil {
		return got, false
	}
	got, err := parse(strings.TrimSpace(text))
	if err != nil {
		v.fail(err.Error())
	}
	return got, err == nil
}

// notScalar fails a single value without repeating it, as the usual message would.
func (v *value) notScalar(want string) bool {
	if v.node.kind == kindScalar {
		v.fail("must be " + want)
	}
	return v.node.kind != kindScalar
}
