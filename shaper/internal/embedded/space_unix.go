//go:build linux || darwin || freebsd

package embedded

import "golang.org/x/sys/unix"

// space returns the bytes that this user may still write under dir, and the size of its disk.
func space(dir string) (free, total int64, err error) {
	var fs unix.Statfs_t
	err = unix.Statfs(dir, &fs)
	block := int64(fs.Bsize) //nolint:unconvert // its type differs between systems
	return int64(fs.Bavail) * block, int64(fs.Blocks) * block, err
}
