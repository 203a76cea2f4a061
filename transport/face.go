// Package transport carries interests and data over a face: a long-lived,
// mutually authenticated link on QUIC, or on TLS over TCP. It knows nothing of
// HTTP or caches.
package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// Protocol is what a face runs on.
type Protocol string

// The protocols of a face.
const (
	QUIC Protocol = "quic"
	TLS  Protocol = "tls"
)

const (
	// MaxFrame is the largest payload of a frame.
	MaxFrame = 1 << 20

	// FullPacket bytes fill the largest packet that a face sends, and so show whether such packets arrive.
	FullPacket = 1600

	frameHeaderSize = 4
	// A stream's window holds a whole default chunk, so that a chunk never
	// waits for a round trip.
	streamWindow = 2<<20 + 512<<10
	// maxStreams bounds the streams that a peer may have open on one face.
	maxStreams = 16384
	// sendTimeout ends a stream whose peer has stopped reading.
	sendTimeout      = 30 * time.Second
	handshakeTimeout = 5 * time.Second
	idleTimeout      = 15 * time.Second
)

// ErrAborted is the error of a stream that either side has given up.
var ErrAborted = errors.New("stream aborted")

// FrameType says what a frame holds.
type FrameType byte

// The frame types. See docs/protocol.md.
const (
	FrameInterest  FrameType = 1
	FrameHead      FrameType = 2
	FrameSegment   FrameType = 3
	FrameNack      FrameType = 4
	FramePrivate   FrameType = 5
	FrameUnshared  FrameType = 6
	FrameVerdict   FrameType = 7
	FrameHello     FrameType = 16
	FramePing      FrameType = 17
	FramePong      FrameType = 18
	FrameLinkState FrameType = 19
	FrameRetire    FrameType = 20
	FramePadding   FrameType = 21
	FrameHeldBack  FrameType = 22
	FrameCall      FrameType = 32
	FrameReply     FrameType = 33
)

// Frame is one message on a stream.
type Frame struct {
	Type    FrameType
	Payload []byte
	// Buffer holds the payload of a received frame. Releasing it lets the memory be used again.
	// A frame that is sent with one may be shared rather than copied, so its payload must not change.
	Buffer *buffer.Buffer
}

// Stream is an ordered, two-way exchange of frames. A stream that nobody reads
// holds up no other. One goroutine may send while another receives.
type Stream interface {
	// Send writes frames, and does not keep their payloads.
	Send(frames ...Frame) error
	// Receive returns the next frame, or io.EOF after the peer's Close.
	Receive() (Frame, error)
	// Close delivers what was sent, and stops receiving. It must not run
	// concurrently with Send.
	Close()
	// Abort ends the stream at once. It may be called at any time.
	Abort()
	// Context ends when the peer has stopped receiving, or the stream is over.
	Context() context.Context
}

// Face is a link to a neighbour. Either end may open streams.
type Face interface {
	// Open starts a stream. The peer sees it when the first frame is sent.
	Open() (Stream, error)
	// Accept waits for a stream that the peer opened, until the face ends.
	Accept() (Stream, error)
	// Close ends the face and all its streams.
	Close()
	// Context ends with the face, and its cause says why.
	Context() context.Context
	// Received counts the bytes that have arrived.
	Received() uint64
	Protocol() Protocol
	RemoteAddr() net.Addr
	// KeyID names the network key that the peer proved.
	KeyID() KeyID
}

func appendFrameHeader(b []byte, t FrameType, length int) []byte {
	return append(b, byte(t), byte(length>>16), byte(length>>8), byte(length))
}

func parseFrameHeader(b []byte) (FrameType, int, error) {
	length := int(b[1])<<16 | int(b[2])<<8 | int(b[3])
	return FrameType(b[0]), length, checkFrameLength(length)
}

func checkFrameLength(length int) error {
	if length > MaxFrame {
		return fmt.Errorf("a frame of %d bytes is over the limit of %d", length, MaxFrame)
	}
	return nil
}
