//go:build !amd64

package memstore

func prefetch(*entry) {}
