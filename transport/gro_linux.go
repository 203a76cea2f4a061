package transport

import (
	"encoding/binary"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// groConn lets the kernel hand over many datagrams of one sender in one read.
// quic-go sends with segmentation offload, but has no such thing for receiving.
type groConn struct {
	*net.UDPConn
	data, control []byte

	// What is left of the last read.
	rest    []byte
	size    int
	from    *net.UDPAddr
	details []byte
}

// withGRO returns conn as it is if the kernel is too old.
func withGRO(conn net.PacketConn) net.PacketConn {
	udp, ok := conn.(*net.UDPConn)
	if !ok {
		return conn
	}
	raw, err := udp.SyscallConn()
	if err != nil ||
		raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_GRO, 1) }) != nil ||
		err != nil {
		return conn
	}
	return &groConn{UDPConn: udp, data: make([]byte, 64<<10), control: make([]byte, 128)}
}

// ReadBatch is what quic-go reads with, from one goroutine.
func (c *groConn) ReadBatch(messages []ipv4.Message, _ int) (n int, err error) {
	for len(c.rest) == 0 {
		if err := c.refill(); err != nil {
			return 0, err
		}
	}
	for ; n < len(messages) && len(c.rest) > 0; n++ {
		m, size := &messages[n], min(c.size, len(c.rest))
		m.N = copy(m.Buffers[0], c.rest[:size])
		m.NN = copy(m.OOB, c.details)
		m.Addr = c.from
		c.rest = c.rest[size:]
	}
	return n, nil
}

func (c *groConn) refill() error {
	n, controlLength, _, from, err := c.ReadMsgUDP(c.data, c.control)
	if err != nil {
		return err
	}
	c.rest = c.data[:n]
	c.size = n
	c.from = from
	c.details = c.control[:controlLength]
	for control := c.details; len(control) >= unix.CmsgLen(0); {
		header, body, more, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		control = more
		if header.Level == unix.IPPROTO_UDP && header.Type == unix.UDP_GRO && len(body) >= 4 {
			c.size = max(1, int(binary.NativeEndian.Uint32(body)))
		}
	}
	return nil
}
