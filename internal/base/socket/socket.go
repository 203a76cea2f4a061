// Package socket reaches the TCP options and calls that package net lacks.
package socket

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// control runs use on the descriptor of a TCP connection, if it is one and is open.
func control(conn net.Conn, use func(fd int)) {
	tcp, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}

// LimitUnsent keeps the kernel from queueing more than so many bytes that it
// can't send yet. Left alone, it takes megabytes for each slow peer.
func LimitUnsent(conn net.Conn, bytes int) {
	control(conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) // it only saves memory and time
	})
}

// WasReset reports whether the connection has failed, without reading from it.
func WasReset(conn net.Conn) (failed bool) {
	control(conn, func(fd int) {
		code, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
		failed = err == nil && code != 0
	})
	return failed
}

// Quiet reports whether the connection is open and has nothing to read.
func Quiet(conn net.Conn) (quiet bool) {
	control(conn, func(fd int) {
		quiet = errors.Is(peek(uintptr(fd)), unix.EAGAIN)
	})
	return quiet
}

// Reset closes a connection so that the peer can't take that for an orderly end.
func Reset(conn net.Conn) {
	if tcp, ok := conn.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}
