package redisstore

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/algorithms"
)

var (
	// crossSlot is how Redis, and proxies in front of it, refuse a script over several
	// slots. They do so before it runs or at its first command, which writes nothing.
	crossSlot = regexp.MustCompile(`(?i)cross[- ]?slot|same (hash )?slot|non local key`)
	// hashTags runs from the first key's hash tag to the last one's, or to the end if it was cut short.
	hashTags = regexp.MustCompile(`(?s)\{:(.*\}|.*)`)
)

// answerOf returns the error with which Redis answered, and whether it did.
func answerOf(err error) (text string, answered bool) {
	answer, answered := errors.AsType[redis.Error](err)
	if !answered {
		return "", false
	}
	return hashTags.ReplaceAllString(answer.Error(), "{...}"), true
}

func isCrossSlot(err error) bool {
	if err == nil {
		return false
	}
	text, _ := answerOf(err)
	return crossSlot.MatchString(text)
}

func isNoScript(err error) bool { return err != nil && redis.HasErrorPrefix(err, "NOSCRIPT") }

// isFull also knows the form of Redis 6, which wraps an error from inside a script in one of its own.
func isFull(err error) bool {
	return redis.IsOOMError(err) || err != nil && strings.Contains(err.Error(), ": -OOM ")
}

// A keylessError leaves out the keys that an answer of Redis quotes, as they may be credentials.
type keylessError struct{ cause error }

func (e keylessError) Error() string { return hashTags.ReplaceAllString(e.cause.Error(), "{...}") }
func (e keylessError) Unwrap() error { return e.cause }

func unavailable(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: Redis: %w%s", algorithms.ErrUnavailable, keylessError{cause}, hintFor(cause))
}

// hintFor says what to change, if Redis's own words do not.
func hintFor(cause error) string {
	switch text, _ := answerOf(cause); {
	case strings.HasPrefix(text, "MOVED"):
		return " (the URL of a cluster begins with redis+cluster://)"
	case strings.Contains(text, "READONLY"):
		return " (this server is a replica: name its master, or use redis+sentinel://)"
	case strings.HasPrefix(text, "NOPERM") && strings.Contains(text, "key"):
		return " (the user's ACL must allow the keys that begin with the namespace and a colon)"
	case strings.HasPrefix(text, "NOPERM"):
		return " (the user's ACL forbids it)"
	}
	return ""
}
