package sealed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/buffer"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Each private frame is one segment, whose first byte is one of these.
const (
	partOfReply = 1 // more of this reply follows
	endOfReply  = 2
	data        = 3
	endOfData   = 4
	credit      = 5
)

const (
	maxPayload = chunker.MaxSegment - 1
	maxReply   = 256 << 10
	// Data has its own window from gateway to gateway, so a slow client pins
	// no memory in the routers between. It grows while its reader keeps up.
	firstWindow = 256 << 10
	lastWindow  = 2 << 20
	// GrowthBytes bounds what all windows of a gateway grow by together.
	GrowthBytes = 128 << 20
	// messageCost is charged for each message, so tiny ones are bounded too.
	messageCost = 256
)

var errClosed = errors.New("the exchange is closed")

// Tunnels makes the tunnels of one gateway.
type Tunnels struct {
	Codec   *chunker.Codec
	Buffers *buffer.Pool
	grown   atomic.Int64
}

// Tunnel is the private side of one interest: replies, then a body each way.
// It is sealed to one request, so no router can read, change or swap it.
type Tunnel struct {
	owner   *Tunnels
	stream  transport.Stream
	nonce   manifest.ID
	out, in chunker.Purpose

	sending sync.Mutex
	sealer  *chunker.Sealer

	// These belong to the one goroutine that receives.
	opener *chunker.Opener
	reply  []byte

	mu               sync.Mutex
	changed          sync.Cond
	queue            []piece
	window, consumed int
	queued           int
	credit           int
	ended            bool  // the peer's body is whole
	err              error // nothing more will arrive
	closed           bool
	listening        sync.WaitGroup
}

type piece struct {
	rest   []byte
	cost   int
	buffer *buffer.Buffer
}

// Ask returns the ingress's end of a request.
func (ts *Tunnels) Ask(stream transport.Stream, nonce manifest.ID) *Tunnel {
	return ts.open(stream, nonce, chunker.ForUpload, chunker.ForDownload)
}

// Answer returns the egress's end of a request.
func (ts *Tunnels) Answer(stream transport.Stream, nonce manifest.ID) *Tunnel {
	return ts.open(stream, nonce, chunker.ForDownload, chunker.ForUpload)
}

func (ts *Tunnels) open(stream transport.Stream, nonce manifest.ID, out, in chunker.Purpose) *Tunnel {
	t := &Tunnel{owner: ts, stream: stream, nonce: nonce, out: out, in: in, window: firstWindow, credit: firstWindow}
	t.changed.L = &t.mu
	return t
}

func (t *Tunnel) send(kind byte, payload []byte) error {
	plain, sealed := t.owner.Buffers.Get(1+len(payload)), t.owner.Buffers.Get(1+len(payload)+chunker.Overhead)
	defer plain.Release()
	defer sealed.Release()
	plain.B[0] = kind
	copy(plain.B[1:], payload)
	t.sending.Lock()
	defer t.sending.Unlock()
	if t.sealer == nil {
		t.sealer = t.owner.Codec.Sealer(t.out, t.nonce, false)
	}
	return t.stream.Send(transport.Frame{Type: transport.FramePrivate, Payload: t.sealer.Seal(sealed.B[:0], plain.B, false)})
}

// Unshare tells the routers that the rest is for this request alone.
func (t *Tunnel) Unshare() error {
	t.sending.Lock()
	defer t.sending.Unlock()
	return t.stream.Send(transport.Frame{Type: transport.FrameUnshared})
}

// Reply sends a reply.
func (t *Tunnel) Reply(reply *Reply) error {
	b := reply.encode()
	for ; len(b) > maxPayload; b = b[maxPayload:] {
		if err := t.send(partOfReply, b[:maxPayload]); err != nil {
			return err
		}
	}
	return t.send(endOfReply, b)
}

// Take opens a private frame, and returns the reply that it completes, if any.
func (t *Tunnel) Take(f transport.Frame) (reply *Reply, err error) {
	defer f.Buffer.Release()
	if t.opener == nil {
		t.opener = t.owner.Codec.Opener(t.in, t.nonce, 0)
	}
	plain := t.owner.Buffers.Get(len(f.Payload))
	b, _, err := t.opener.Open(plain.B[:0], f.Payload)
	if err != nil || len(b) == 0 {
		return nil, errors.Join(chunker.ErrBadSegment, err)
	}
	if b[0] == partOfReply || b[0] == endOfReply {
		defer plain.Release()
		if t.reply = append(t.reply, b[1:]...); len(t.reply) > maxReply {
			return nil, errors.New("a reply is too large")
		}
		if b[0] == endOfReply {
			reply, err = decodeReply(t.reply)
			t.reply = nil
		}
		return reply, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.changed.Broadcast()
	switch {
	case b[0] == data && t.queued <= t.window:
		t.queue = append(t.queue, piece{b[1:], len(b) - 1 + messageCost, plain})
		t.queued += len(b) - 1 + messageCost
	case b[0] == endOfData:
		t.ended = true
	case b[0] == credit && len(b) == 5:
		t.credit += int(binary.BigEndian.Uint32(b[1:]))
	default:
		err = fmt.Errorf("a private message of kind %d is unknown or overruns its window", b[0])
	}
	return nil, err
}

// Listen takes frames in the background until the stream ends. From now on the
// caller must not receive from the stream itself.
func (t *Tunnel) Listen() {
	t.listening.Go(func() {
		var err error
		for err == nil {
			var f transport.Frame
			if f, err = t.stream.Receive(); err == nil && f.Type != transport.FramePrivate {
				err = transport.Unexpected(f)
			} else if err == nil {
				_, err = t.Take(f)
			}
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		// Only the sealed end counts as one, so the cause is not wrapped.
		t.err = fmt.Errorf("the exchange broke off: %s", err.Error())
		t.changed.Broadcast()
	})
}

// Read reads the peer's body. It ends with io.EOF only if the peer says so.
func (t *Tunnel) Read(p []byte) (int, error) {
	t.mu.Lock()
	starved := len(t.queue) == 0
	for len(t.queue) == 0 && !t.ended && t.err == nil && !t.closed {
		t.changed.Wait()
	}
	if len(t.queue) == 0 || t.closed {
		defer t.mu.Unlock()
		switch {
		case t.closed:
			return 0, errClosed
		case t.ended:
			return 0, io.EOF
		}
		return 0, t.err
	}
	head := &t.queue[0]
	n := copy(p, head.rest)
	if head.rest = head.rest[n:]; len(head.rest) == 0 {
		t.consumed, t.queued = t.consumed+head.cost, t.queued-head.cost
		head.buffer.Release()
		t.queue[0], t.queue = piece{}, t.queue[1:]
	}
	if starved && n > firstWindow/16 && t.window < lastWindow && t.owner.grown.Load() < GrowthBytes {
		t.owner.grown.Add(firstWindow)
		t.window, t.consumed = t.window+firstWindow, t.consumed+firstWindow
	}
	granted := 0
	if t.consumed >= t.window/4 && !t.ended {
		granted, t.consumed = t.consumed, 0
	}
	t.mu.Unlock()
	if granted > 0 {
		_ = t.send(credit, binary.BigEndian.AppendUint32(nil, uint32(granted))) // the peer may be done
	}
	return n, nil
}

// Write sends body bytes, as fast as the peer reads them.
func (t *Tunnel) Write(p []byte) (written int, err error) {
	for len(p) > 0 {
		n := min(len(p), maxPayload)
		t.mu.Lock()
		for t.credit < n+messageCost && t.err == nil && !t.closed {
			t.changed.Wait()
		}
		t.credit -= n + messageCost
		if err = t.err; t.closed {
			err = errClosed
		}
		t.mu.Unlock()
		if err == nil {
			err = t.send(data, p[:n])
		}
		if err != nil {
			return written, err
		}
		written, p = written+n, p[n:]
	}
	return written, nil
}

// Pour sends all of body, and then its end if it was whole.
func (t *Tunnel) Pour(body io.Reader) error {
	scratch := t.owner.Buffers.Get(maxPayload)
	defer scratch.Release()
	if _, err := io.CopyBuffer(t, struct{ io.Reader }{body}, scratch.B); err != nil {
		return err
	}
	return t.CloseWrite()
}

// CloseWrite says that this side's body is whole.
func (t *Tunnel) CloseWrite() error { return t.send(endOfData, nil) }

// Finish delivers what was sent, and closes the tunnel.
func (t *Tunnel) Finish() {
	t.sending.Lock()
	t.stream.Close()
	t.sending.Unlock()
	_ = t.Close()
}

// Close ends the tunnel at once.
func (t *Tunnel) Close() error {
	t.stream.Abort()
	t.mu.Lock()
	if !t.closed {
		t.closed = true
		t.owner.grown.Add(int64(firstWindow - t.window))
		t.changed.Broadcast()
	}
	t.mu.Unlock()
	t.listening.Wait()
	return nil
}
