package transport

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

const (
	readAhead = 64 << 10
	// With a body, only so much more is read, so that the next body needs no copying either.
	peekAhead = 512
)

// recordReader reads bodies from the socket straight into their frames' buffers.
type recordReader struct {
	socket   syscall.RawConn
	key      *recordKey
	buffers  *buffer.Pool
	received *atomic.Uint64

	// ahead is what has been read but not used. It lies in room.
	ahead, room []byte
	head        []byte
	vectors     [2][]byte
}

// fill reads all of p, and up to more bytes ahead.
func (r *recordReader) fill(p []byte, more int) error {
	taken := copy(p, r.ahead)
	p, r.ahead = p[taken:], r.ahead[taken:]
	for len(p) > 0 {
		r.vectors = [2][]byte{p, r.room[:more]}
		var n int
		var failure error
		err := r.socket.Read(func(fd uintptr) bool {
			n, failure = unix.Readv(int(fd), r.vectors[:])
			return !errors.Is(failure, unix.EAGAIN)
		})
		switch {
		case errors.Is(failure, unix.EINTR):
			continue
		case err != nil:
			return err
		case failure != nil:
			return failure
		case n == 0:
			return io.EOF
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
		bodyLength := int(binary.BigEndian.Uint32(prefix[4:]))
		if headLength > maxHead || bodyLength > MaxFrame-hiddenBytes {
			return errBadRecord
		}
		more = readAhead
		var last *buffer.Buffer
		var body []byte
		if bodyLength > 0 {
			more = peekAhead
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
