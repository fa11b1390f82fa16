package cluster

import (
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/fxamacker/cbor/v2"

	"github.com/sluice/sluice/queue"
)

// Nodes talk in CBOR, with fields by name. Unlike JSON it carries any bytes and
// any string as they are, and unlike gob it tells nil from a pointer to zero.
// Renaming a field that is sent breaks a rolling upgrade; adding one does not.
var (
	encoding = must(cbor.EncOptions{Time: cbor.TimeRFC3339Nano}.EncMode())
	decoding = must(lenient.DecMode())
	strictly = must(strict().DecMode())

	lenient = cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid, MaxArrayElements: math.MaxInt32, MaxMapPairs: math.MaxInt32}
)

func strict() cbor.DecOptions {
	opts := lenient
	opts.ExtraReturnErrors = cbor.ExtraDecErrorUnknownField
	return opts
}

// must is for what fails only if this package is written wrong.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func encode[T any](v T) []byte { return must(encoding.Marshal(v)) }

type request[In any] struct {
	Queue, Method string
	In            In
}

type response[Out any] struct {
	Out    Out
	Error  *queue.Error
	Missed bool // the call may be made again, to whoever owns the queue
}

type nothing struct{}

// decodeWhole reads a call's arguments. It refuses a field that it does not know
// and that is set: to ignore a newer node's filter would purge too much.
func decodeWhole[In any](data []byte) (in In, err error) {
	err = strictly.Unmarshal(data, &in)
	if _, unknown := errors.AsType[*cbor.UnknownFieldError](err); !unknown {
		return in, err
	}
	var sent, understood any // whatever the newer node's types are
	in = *new(In)
	if err := errors.Join(decoding.Unmarshal(data, &in), decoding.Unmarshal(data, &sent)); err != nil {
		return in, err
	}
	if err := decoding.Unmarshal(encode(in), &understood); err != nil {
		return in, err
	}
	return in, dropped(sent, understood)
}

// dropped names a field that is set in sent, and absent from understood.
func dropped(sent, understood any) error {
	switch sent := sent.(type) {
	case []any:
		kept, _ := understood.([]any)
		for i := range min(len(sent), len(kept)) {
			if err := dropped(sent[i], kept[i]); err != nil {
				return err
			}
		}
	case map[any]any:
		kept, _ := understood.(map[any]any)
		for name, value := range sent {
			if _, known := kept[name]; !known && !unset(value) {
				return fmt.Errorf("it does not know the field %v", name)
			}
			if err := dropped(value, kept[name]); err != nil {
				return err
			}
		}
	}
	return nil
}

func unset(value any) bool {
	if fields, ok := value.(map[any]any); ok {
		return dropped(fields, nil) == nil
	}
	return value == nil || reflect.ValueOf(value).IsZero()
}

// refusalOf returns err in the form that is sent.
func refusalOf(err error) *queue.Error {
	if refusal, ok := errors.AsType[*queue.Error](err); ok || err == nil {
		return refusal
	}
	return queue.ErrUnavailable.Withf("%v", err)
}

// errorOf keeps a nil refusal from becoming an error that is not nil.
func errorOf(refusal *queue.Error) error {
	if refusal == nil {
		return nil
	}
	return refusal
}
