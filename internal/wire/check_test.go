package wire

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func FuzzTheScannerAgreesWithTheDecoder(f *testing.F) {
	for _, entry := range []string{
		``, `{}`, `{"limit":"a"}`, ` { "key" : "é" , "cost" : 0 , "limit" : "a" } `, `{"limit":"a"},{"limit":"b","cost":12}`,
		`{"limit":"a"},`, `{"limit":"a",}`, `{"limit":"a","limit":"b"}`, `{"Limit":"a"}`, `{"limit":"a\n"}`, "{\"limit\":\"a\n\"}",
		"{\"key\":\"\xff\"}", `{"cost":01}`, `{"cost":1.0}`, `{"cost":1e3}`, `{"cost":-1}`, `{"cost":null}`, `{"cost":"1"}`, `{"cost":}`,
		`{"cost":9223372036854775808}`, `{"limit":"a"}]}{"checks":[`, `null`, strings.Repeat(`{"limit":"a"},`, 64) + `{"limit":"a"}`,
	} {
		f.Add([]byte(`{"checks":[` + entry + `]}`))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if scanned, plain := scanChecks(data, nil); plain {
			if decoded, err := decodeChecks(data, nil); err != nil || !slices.Equal(scanned, decoded) {
				t.Errorf("scanned %+v, decoded %+v, %v", scanned, decoded, err)
			}
		}
	})
}

func TestTheUsualCheckIsScanned(t *testing.T) {
	got, plain := scanChecks([]byte(`{"checks": [{"limit": "a", "key": "é"}, {"cost": 0, "limit": "b"}]}`+"\r\n"), nil)
	if want := []Check{{"a", "é", 1}, {"b", "", 0}}; !plain || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v", got, plain)
	}
}

func TestAVerdictIsWrittenAsMarshalWould(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		response := CheckResponse{Results: []CheckResult{}}
		randomise(r, reflect.ValueOf(&response).Elem())
		response.Error = nil // a verdict is no refusal
		for i := range response.Results {
			response.Results[i].Limit = "a"
		}
		if want, err := Marshal(response); err != nil || string(response.Append(nil)) != string(want) {
			t.Fatalf("got %s want %s", response.Append(nil), want)
		}
	}
}
