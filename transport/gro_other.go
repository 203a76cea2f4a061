//go:build !linux

package transport

import "net"

func withGRO(conn net.PacketConn) net.PacketConn { return conn }
