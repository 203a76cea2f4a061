package transport

import (
	"crypto/tls"
	"encoding/binary"
	"io"
	"sync"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// tlsRecords carries the frames of version 1, which all pass through TLS.
type tlsRecords struct {
	conn    *tls.Conn
	socket  *batchedConn
	buffers *buffer.Pool

	sending sync.Mutex // one frame at a time goes through TLS
	scratch []byte
}

func (*tlsRecords) turnSize() int { return gatherLimit }

func (*tlsRecords) offerNotice(uint64, FrameType, []byte) bool { return false }

func (f *tlsRecords) sendNotices(notices []byte) error {
	f.sending.Lock()
	defer f.sending.Unlock()
	defer signal(f.socket.ready)
	_, err := f.conn.Write(notices)
	return err
}

// send encrypts frames of one stream into the outbox.
func (f *tlsRecords) send(id uint64, announce bool, frames []Frame) error {
	f.sending.Lock()
	defer f.sending.Unlock()
	defer signal(f.socket.ready)
	gathered := f.scratch[:0]
	if announce {
		gathered = appendMuxHeader(gathered, id, muxOpen, 0)
	}
	for _, frame := range frames {
		gathered = appendMuxHeader(gathered, id, frame.Type, len(frame.Payload))
		if len(gathered)+len(frame.Payload) <= gatherLimit {
			gathered = append(gathered, frame.Payload...)
			continue
		}
		for _, b := range [][]byte{gathered, frame.Payload} {
			if _, err := f.conn.Write(b); err != nil {
				return err
			}
		}
		gathered = gathered[:0]
	}
	f.scratch = gathered
	_, err := f.conn.Write(gathered)
	return err
}

func (f *tlsRecords) readFrom(dispatch func(id uint64, frame Frame) error, from io.Reader) error {
	var header [muxHeaderSize]byte
	for {
		if _, err := io.ReadFull(from, header[:]); err != nil {
			return err
		}
		t, length, err := parseFrameHeader(header[8:])
		if err != nil {
			return err
		}
		frame := Frame{Type: t}
		if length > 0 {
			frame.Buffer = f.buffers.Get(length)
			frame.Payload = frame.Buffer.B
			if _, err := io.ReadFull(from, frame.Payload); err != nil {
				return err
			}
		}
		if err := dispatch(binary.BigEndian.Uint64(header[:]), frame); err != nil {
			return err
		}
	}
}
