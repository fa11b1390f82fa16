package queue

import (
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
)

const (
	maxKeyBytes    = 256
	maxHeaderBytes = 256 // a content type, a traceparent or an idempotency key
	maxMetaEntries = 32
	maxMetaBytes   = 8 * units.KiB
	maxCost        = 1<<53 - 1 // the largest whole number that JSON holds exactly
)

// A Submission asks a queue to accept a job. Every field is optional.
type Submission struct {
	Payload

	// Key names the tenant: any UTF-8 text of up to 256 bytes, compared exactly.
	Key string
	// Cost counts against a cost rate. Zero means 1.
	Cost     int64
	Priority Priority
	// Deferrable says whether the job is parked, instead of refused, when the
	// bucket is full. Nil leaves that to the queue's configuration.
	Deferrable *bool
	// Delay keeps the job scheduled for this long.
	Delay time.Duration
	// TTL expires the job if it has not started this long after it was due.
	// Zero leaves that to the queue's configuration.
	TTL time.Duration
	// IdempotencyKey makes it safe to repeat a submission: a repeat with the
	// same Key gets the first job back.
	IdempotencyKey string
}

// An Admission is a queue's answer to one Submission: the job, or why not.
type Admission struct {
	Job Job
	Err error
}

// Validate returns an [ErrInvalid] that names the first field no queue would take.
func (s *Submission) Validate() error {
	if err := validateKey(s.Key); err != nil {
		return err
	}
	switch {
	case s.Cost < 0 || s.Cost > maxCost:
		return ErrInvalid.Withf("cost must be a whole number from 1 to %d", maxCost)
	case s.Priority < Low || s.Priority > High:
		return ErrInvalid.Withf("priority must be high, normal or low")
	}
	return firstError(
		validateDuration("delay", s.Delay),
		validateDuration("ttl", s.TTL),
		validateLine("the idempotency key", s.IdempotencyKey, maxHeaderBytes),
		validateLine("the content type", s.ContentType, maxHeaderBytes),
		validateLine("traceparent", s.Traceparent, maxHeaderBytes),
		validateMeta(s.Meta),
	)
}

func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

func validateKey(key string) error {
	if len(key) > maxKeyBytes {
		return ErrInvalid.Withf("the key is %d bytes long, and the limit is %d", len(key), maxKeyBytes)
	}
	if !utf8.ValidString(key) {
		return ErrInvalid.Withf("the key is not UTF-8 text")
	}
	return nil
}

func validateDuration(name string, d time.Duration) error {
	if d < 0 || d > units.MaxDuration {
		return ErrInvalid.Withf("%s must be from 0s to %s", name, units.FormatDuration(units.MaxDuration))
	}
	return nil
}

// validateLine admits what can be written back into a header.
func validateLine(name, value string, limit int) error {
	if len(value) > limit {
		return ErrInvalid.Withf("%s is %d bytes long, and the limit is %d", name, len(value), limit)
	}
	if !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }) {
		return ErrInvalid.Withf("%s must be one line of UTF-8 text", name)
	}
	return nil
}

func validateMeta(meta map[string]string) error {
	if len(meta) > maxMetaEntries {
		return ErrInvalid.Withf("there are %d meta entries, and the limit is %d", len(meta), maxMetaEntries)
	}
	size := 0
	for name, value := range meta {
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
			return ErrInvalid.Withf("the meta name %.40q must be lower-case letters, digits, '-', '_' and '.'", name)
		}
		if size += len(name) + len(value); size > maxMetaBytes {
			return ErrInvalid.Withf("the meta names and values come to more than %s", units.FormatSize(maxMetaBytes))
		}
		if err := validateLine("the meta value "+name, value, maxMetaBytes); err != nil {
			return err
		}
	}
	return nil
}
