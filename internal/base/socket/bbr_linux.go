package socket

import (
	"net"

	"golang.org/x/sys/unix"
)

func setBBR(fd int) error {
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
}

// UseBBR asks for a congestion control that does not take each loss for congestion.
func UseBBR(conn net.Conn) {
	control(conn, func(fd int) { _ = setBBR(fd) }) // HasBBR lets a node say so once
}

// HasBBR reports whether the kernel lets this process use BBR.
func HasBBR() bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return setBBR(fd) == nil
}
