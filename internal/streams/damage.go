package streams

import "errors"

// ErrDamaged means that a queue's stream is out of use until it has been repaired.
var ErrDamaged = errors.New("its log is damaged")
