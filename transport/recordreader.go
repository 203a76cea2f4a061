package transport

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/socket"
)

const (
	readAhead = 64 << 10
	// With a body of largeBody or more, only peekAhead more is read, so that the next body
	// needs no copying either. Copying a smaller one costs less than a system call.
	largeBody = 24 << 10
	peekAhead = 512
)

// recordReader reads bodies from the socket straight into their frames' buffers.
type recordReader struct {
	socket   *socket.Conn
	key      *recordKey
	buffers  *buffer.Pool
	received *atomic.Uint64

	// ahead is what has been read but not used. It lies in room.
	ahead, room []byte
	head        []byte
}

// fill reads all of p, and up to more bytes ahead.
func (r *recordReader) fill(p []byte, more int) error {
	taken := copy(p, r.ahead)
	p, r.ahead = p[taken:], r.ahead[taken:]
	for len(p) > 0 {
		n, err := r.socket.ReadParts(p, r.room[:more])
		if err != nil {
			return err
		}
		r.received.Add(uint64(n))
		r.ahead = r.room[:max(0, n-len(p))]
		p = p[min(n, len(p)):]
	}
	return nil
}

// run hands on the frames of each record, once that is verified.
func (r *recordReader) run(dispatch func(id uint64, frame Frame) error) error {
	prefix := make([]byte, recordPrefix)
	for more := readAhead; ; {
		if err := r.fill(prefix, more); err != nil {
			return err
		}
		headLength := int(binary.BigEndian.Uint32(prefix))
		bodyField := binary.BigEndian.Uint32(prefix[4:])
		bodyLength := int(bodyField &^ leftToSealBit)
		if headLength > maxHead || bodyLength > MaxFrame-hiddenBytes || bodyField == leftToSealBit {
			return errBadRecord
		}
		more = readAhead
		var last *buffer.Buffer
		var body []byte
		if bodyLength >= largeBody {
			more = peekAhead
		}
		if bodyLength > 0 {
			last = r.buffers.Get(hiddenBytes + bodyLength)
			body = last.B[hiddenBytes:]
		}
		r.head = slices.Grow(r.head[:0], headLength+tagSize)[:headLength+tagSize]
		if err := r.fill(r.head, more); err != nil {
			return err
		}
		if err := r.fill(body, more); err != nil {
			return err
		}
		if bodyField&leftToSealBit != 0 {
			body = nil
		}
		head, err := r.key.open(r.head, body)
		if err != nil {
			return err
		}
		if err := r.split(head, last, dispatch); err != nil {
			return err
		}
	}
}

// split cuts a head into frames. Last, if not nil, holds all but the start of the last one.
func (r *recordReader) split(head []byte, last *buffer.Buffer, dispatch func(uint64, Frame) error) error {
	for len(head) >= muxHeaderSize {
		id := binary.BigEndian.Uint64(head)
		kind, length, err := parseFrameHeader(head[8:])
		if err != nil {
			return err
		}
		head = head[muxHeaderSize:]
		frame := Frame{Type: kind}
		switch {
		case length == 0:
		case length <= len(head):
			frame.Buffer = r.buffers.Get(length)
		case last != nil && length == len(last.B) && len(head) == hiddenBytes:
			frame.Buffer, last = last, nil
		default:
			return errBadRecord
		}
		if frame.Buffer != nil {
			frame.Payload = frame.Buffer.B
			head = head[copy(frame.Payload, head):]
		}
		if err := dispatch(id, frame); err != nil {
			return err
		}
	}
	if len(head) > 0 || last != nil {
		return errBadRecord
	}
	return nil
}
