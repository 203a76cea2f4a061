//go:build !linux

package socket

import "net"

// UseBBR does nothing, since only Linux has BBR.
func UseBBR(net.Conn) {}

// HasBBR reports false.
func HasBBR() bool { return false }
