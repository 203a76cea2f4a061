package http1

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// writev never blocks on our sockets, so it need not tell the scheduler. If it
// did, each large write would hand the goroutine's processor to another thread.
func writev(fd uintptr, parts [][]byte) (int, error) {
	var vectors [maxVectors + 1]unix.Iovec
	for i, p := range parts {
		vectors[i].Base = unsafe.SliceData(p)
		vectors[i].SetLen(len(p))
	}
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&vectors)), uintptr(len(parts)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
