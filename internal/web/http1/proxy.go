package http1

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"time"

	proxyproto "github.com/pires/go-proxyproto"
)

const (
	// Both versions of a PROXY header are longer than proxyStart. Version 2 has its length in bytes 14 and 15.
	proxyStart   = 15
	maxProxyLine = 107
)

// readProxyHeader takes the client's address from a load balancer. It reads
// no byte beyond the header, so that the socket stays a plain one.
func (c *conn) readProxyHeader() bool {
	_ = c.socket.SetReadDeadline(time.Now().Add(c.server.options.Timeouts.Head))
	defer func() { _ = c.socket.SetReadDeadline(time.Time{}) }()
	var raw bytes.Buffer
	read := func(n int) bool {
		_, err := io.CopyN(&raw, c.socket, int64(n))
		return err == nil
	}
	ok := read(proxyStart)
	if bytes.HasPrefix(raw.Bytes(), proxyproto.SIGV2) {
		ok = ok && read(1) && read(int(binary.BigEndian.Uint16(raw.Bytes()[14:])))
	} else {
		for ok && !bytes.HasSuffix(raw.Bytes(), []byte("\n")) {
			ok = raw.Len() < maxProxyLine && read(1)
		}
	}
	header, err := proxyproto.Read(bufio.NewReaderSize(&raw, raw.Len()))
	if !ok || err != nil {
		return false
	}
	if client, _, isTCP := header.TCPAddrs(); isTCP && header.Command.IsProxy() {
		c.peer = client.AddrPort().Addr().Unmap()
	}
	return true
}
