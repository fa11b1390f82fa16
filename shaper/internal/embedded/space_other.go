//go:build !(linux || darwin || freebsd || windows)

package embedded

import "errors"

func space(string) (free, total int64, err error) { return 0, 0, errors.ErrUnsupported }
