//go:build !linux || race

package socket

import "golang.org/x/sys/unix"

// The race detector learns from these calls what a socket orders.

func readv(fd uintptr, parts [][]byte) (int, error) { return unix.Readv(int(fd), parts) }

func writev(fd uintptr, parts [][]byte) (int, error) { return unix.Writev(int(fd), parts) }
