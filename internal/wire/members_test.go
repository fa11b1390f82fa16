package wire

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// members returns, for each field of a struct and of those in its lists, a
// JSON object that has that member alone, with %s for its value. Refusals are left out.
func members(of reflect.Type) map[string]reflect.Type {
	found := make(map[string]reflect.Type)
	if of.Kind() == reflect.Pointer {
		of = of.Elem()
	}
	for field := range of.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		within, around := field.Type, "%s"
		switch {
		case within == reflect.TypeFor[*Problem](), within == reflect.TypeFor[*PublishError]():
			continue
		case within.Kind() == reflect.Slice && slices.Contains([]reflect.Kind{reflect.Struct, reflect.Pointer}, within.Elem().Kind()):
			within, around = within.Elem(), `{"`+name+`":[%s]}`
		case !field.Anonymous:
			found[`{"`+name+`":%s}`] = within
			continue
		}
		for object, value := range members(within) {
			found[fmt.Sprintf(around, object)] = value
		}
	}
	return found
}

// wantEveryMember fails for a member of T that read takes with none of many values.
func wantEveryMember[T any](t *testing.T, read func(*testing.T, []byte) bool) {
	t.Helper()
	for object, of := range members(reflect.TypeFor[T]()) {
		r, taken := rand.New(rand.NewPCG(1, 2)), false
		for range 20 {
			value := reflect.New(of)
			randomise(r, value.Elem())
			text, err := json.Marshal(value.Interface())
			if err != nil {
				t.Fatal(err)
			}
			taken = read(t, fmt.Appendf(nil, object, text)) || taken
		}
		if !taken {
			t.Errorf("%s in a %s is left to encoding/json", object, reflect.TypeFor[T]())
		}
	}
}

// A member that is not read by hand does no harm but to speed, so no other test would miss it.
func TestEveryMemberIsReadByHand(t *testing.T) {
	wantEveryMember[Job](t, readsAlike[Job])
	wantEveryMember[PublishAck](t, readsAlike[PublishAck])
	wantEveryMember[PullResponse](t, readsAlike[PullResponse])
	wantEveryMember[BatchRequest](t, readsAlike[BatchRequest])
	wantEveryMember[BatchResponse](t, readsAlike[BatchResponse])
	wantEveryMember[SettleRequest](t, readsAlike[SettleRequest])
	wantEveryMember[SettleResponse](t, readsAlike[SettleResponse])
	wantEveryMember[CheckRequest](t, func(_ *testing.T, data []byte) bool {
		_, plain := scanChecks(data, nil)
		return plain
	})
}
