// Package socket sets the TCP options that package net lacks.
package socket

import (
	"net"

	"golang.org/x/sys/unix"
)

// LimitUnsent keeps the kernel from queueing more than so many bytes that it
// can't send yet. Left alone, it takes megabytes for each slow peer.
func LimitUnsent(conn net.Conn, bytes int) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) // it only saves memory and time
			})
		}
	}
}
