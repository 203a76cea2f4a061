//go:build !linux || race

package socket

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// The race detector learns from package syscall what a socket orders, as it does under package net.

func readv(fd uintptr, parts [][]byte) (int, error) {
	if len(parts) == 1 {
		return syscall.Read(int(fd), parts[0])
	}
	return unix.Readv(int(fd), parts)
}

func writev(fd uintptr, parts [][]byte) (int, error) {
	if len(parts) == 1 {
		return syscall.Write(int(fd), parts[0])
	}
	return unix.Writev(int(fd), parts)
}

func peek(fd uintptr) error {
	_, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK)
	return err
}
