//go:build !race

package socket

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls for sockets skip the checks that those for files make.

func readv(fd uintptr, parts [][]byte) (int, error) {
	if len(parts) == 1 {
		return moveOne(unix.SYS_RECVFROM, fd, parts[0], 0)
	}
	return moveParts(unix.SYS_RECVMSG, fd, parts, 0)
}

func writev(fd uintptr, parts [][]byte) (int, error) {
	if len(parts) == 1 {
		return moveOne(unix.SYS_SENDTO, fd, parts[0], unix.MSG_NOSIGNAL)
	}
	return moveParts(unix.SYS_SENDMSG, fd, parts, unix.MSG_NOSIGNAL)
}

func peek(fd uintptr) error {
	var next [1]byte
	_, err := moveOne(unix.SYS_RECVFROM, fd, next[:], unix.MSG_PEEK)
	return err
}

func moveOne(call, fd uintptr, p []byte, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func moveParts(call, fd uintptr, parts [][]byte, flags uintptr) (int, error) {
	var vectors [maxParts]unix.Iovec
	for i, p := range parts {
		vectors[i].Base = &p[0]
		vectors[i].SetLen(len(p))
	}
	message := unix.Msghdr{Iov: &vectors[0]}
	message.SetIovlen(len(parts))
	n, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(&message)), flags)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
