package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strconv"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// Each parser here is given the name of the field or header, for its message,
// and reads the empty string as "not given".

func parseCost(name, text string) (int64, error) {
	if text == "" {
		return 0, nil
	}
	cost, err := strconv.ParseUint(text, 10, 53)
	if err != nil || cost == 0 {
		return 0, queue.ErrInvalid.Withf("%s must be a whole number from 1 to 2^53-1, not %.40q", name, text)
	}
	return int64(cost), nil
}

func parseDuration(name, text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	d, err := units.ParseDuration(text)
	if err != nil {
		return 0, queue.ErrInvalid.Withf("%s: %v", name, err)
	}
	return d, nil
}

func parseTTL(name, text string) (time.Duration, error) {
	ttl, err := parseDuration(name, text)
	if err == nil && text != "" && ttl == 0 {
		return 0, queue.ErrInvalid.Withf("%s must be above zero", name)
	}
	return ttl, err
}

func parsePriority(name, text string) (queue.Priority, error) {
	var p queue.Priority
	if text != "" && p.UnmarshalText([]byte(text)) != nil {
		return 0, queue.ErrInvalid.Withf("%s must be high, normal or low, not %.40q", name, text)
	}
	return p, nil
}

func parseRate(name string, text *string) (algorithms.Rate, error) {
	if text == nil {
		return algorithms.Rate{}, nil
	}
	if len(*text) > units.MaxText {
		return algorithms.Rate{}, queue.ErrInvalid.Withf("%s is %d bytes long, and the limit is %d", name, len(*text), units.MaxText)
	}
	rate, err := algorithms.ParseRate(*text)
	if err != nil {
		return rate, queue.ErrInvalid.Withf("%s: %v", name, err)
	}
	return rate, nil
}

func aboveZero[N int | float64](name string, n *N) (N, error) {
	if n == nil {
		return 0, nil
	}
	if *n <= 0 {
		return 0, queue.ErrInvalid.Withf("%s must be above zero, not %v", name, *n)
	}
	return *n, nil
}

func formatDuration(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return units.FormatDuration(d)
}

// parseBytes reads a payload that is given either as a JSON value or in base64.
// A string stands for its text, and any other value for its JSON as it was sent.
// The value must be one that [ParseRequest] would take.
func parseBytes(name string, value json.RawMessage, encoded *string) ([]byte, error) {
	switch {
	case encoded != nil && value != nil:
		return nil, queue.ErrInvalid.Withf("give %s or %[1]s_base64, not both", name)
	case encoded != nil:
		data, err := base64.StdEncoding.DecodeString(*encoded)
		if err != nil {
			return nil, queue.ErrInvalid.Withf("%s_base64: %v", name, err)
		}
		return data, nil
	case len(value) == 0 || value[0] != '"':
		return value, nil
	case bytes.IndexByte(value, '\\') < 0:
		return value[1 : len(value)-1], nil
	}
	text := bytes.NewBuffer(make([]byte, 0, len(value)))
	unescape(text, value[1:len(value)-1])
	return text.Bytes(), nil
}

// formatBytes is the inverse of parseBytes. It writes text that needs no
// escaping as a string and all else in base64, so that JSON never makes a
// payload more than a third larger.
func formatBytes(data []byte) (json.RawMessage, *string) {
	if data == nil {
		return nil, nil
	}
	if plainPrefix(data) < len(data) {
		return nil, new(base64.StdEncoding.EncodeToString(data))
	}
	return append(append(append(make([]byte, 0, len(data)+2), '"'), data...), '"'), nil
}

// first returns the first of errs that is not nil.
func first(errs []error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
