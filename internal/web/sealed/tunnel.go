package sealed

import (
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Each private frame is one segment, whose first byte is one of these.
const (
	partOfReply = 1 // more of this reply follows
	endOfReply  = 2
	data        = 3
	endOfData   = 4
	credit      = 5 // of no bytes, it asks for a new key
	newKey      = 6 // the segments after this one are another sealing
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
	// bytesPerKey keeps an endless exchange far below what AES-GCM allows for one key. The reader asks
	// for the change, since an earlier release would not understand it.
	bytesPerKey = 256 << 20
	// messageCost is charged for each message, so tiny ones are bounded too.
	messageCost = 256
)

var errClosed = errors.New("the exchange is closed")

// Tunnels makes the tunnels of one gateway.
type Tunnels struct {
	Codec   *chunker.Codec
	Buffers *buffer.Pool
	newKeys prometheus.Counter
	grown   atomic.Int64
}

// NewTunnels returns the maker of a gateway's tunnels.
func NewTunnels(node env.Node, codec *chunker.Codec) *Tunnels {
	newKeys := node.Counter("exchange_keys_total", "New keys taken in the middle of long exchanges.").WithLabelValues()
	return &Tunnels{Codec: codec, Buffers: node.Buffers, newKeys: newKeys}
}

// Tunnel is the private side of one interest: replies, then a body each way.
// It is sealed to one request, so no router can read, change or swap it.
type Tunnel struct {
	owner   *Tunnels
	stream  transport.Stream
	modern  bool
	out, in chunker.Purpose

	sending sync.Mutex
	sealer  *chunker.Sealer
	// sealsFor and opensFor bind the sealings: at first to the request, and then each to the one before.
	sealsFor manifest.ID
	keyAsked atomic.Bool

	// These belong to the one goroutine that receives.
	opener   *chunker.Opener
	opensFor manifest.ID
	reply    []byte
	// listens belongs to the goroutine that made the tunnel.
	listens bool

	mu               sync.Mutex
	changed          sync.Cond
	queue            []piece
	window, consumed int
	queued           int
	// sinceKey is what has been read since a new key was last asked for.
	sinceKey  int
	credit    int
	ended     bool  // the peer's body is whole
	err       error // nothing more will arrive
	closed    bool
	listening sync.WaitGroup
}

type piece struct {
	rest   []byte
	cost   int
	buffer *buffer.Buffer
}

// Ask returns the ingress's end of a request.
func (ts *Tunnels) Ask(stream transport.Stream, q *Query) *Tunnel {
	return ts.open(stream, q, chunker.ForUpload, chunker.ForDownload)
}

// Answer returns the egress's end of a request.
func (ts *Tunnels) Answer(stream transport.Stream, q *Query) *Tunnel {
	return ts.open(stream, q, chunker.ForDownload, chunker.ForUpload)
}

func (ts *Tunnels) open(stream transport.Stream, q *Query, out, in chunker.Purpose) *Tunnel {
	t := &Tunnel{owner: ts, stream: stream, sealsFor: q.Nonce, opensFor: q.Nonce, modern: q.Modern, out: out, in: in}
	t.window, t.credit = firstWindow, firstWindow
	t.changed.L = &t.mu
	return t
}

func (t *Tunnel) send(kind byte, payload []byte) error {
	room := t.owner.Buffers.Get(1 + len(payload) + chunker.Overhead)
	defer room.Release()
	copy(room.B[payloadAt:], payload)
	return t.sendInPlace(kind, room.B, len(payload))
}

// payloadAt is where a message's payload lies in its segment.
const payloadAt = chunker.ContentAt + 1

// sendInPlace seals and sends the payload of so many bytes that lies in room.
func (t *Tunnel) sendInPlace(kind byte, room []byte, size int) error {
	room[chunker.ContentAt] = kind
	t.sending.Lock()
	defer t.sending.Unlock()
	if t.keyAsked.Load() {
		if err := t.changeKey(); err != nil {
			return err
		}
	}
	if t.sealer == nil {
		t.sealer = sealerFor(t.owner.Codec, t.out, t.sealsFor, t.modern)
	}
	segment := t.sealer.Seal(room[:0], room[chunker.ContentAt:payloadAt+size], false)
	return t.stream.Send(transport.Frame{Type: transport.FramePrivate, Payload: segment})
}

// changeKey ends a sealing. The caller holds t.sending.
func (t *Tunnel) changeKey() error {
	t.keyAsked.Store(false)
	if t.sealer == nil {
		return nil
	}
	t.owner.newKeys.Inc()
	last := t.sealer.Seal(nil, []byte{newKey}, true)
	t.sealsFor = successor(t.sealsFor)
	t.sealer = t.owner.Codec.Sealer(t.out, t.sealsFor, false)
	return t.stream.Send(transport.Frame{Type: transport.FramePrivate, Payload: last})
}

// successor names the next sealing, so that a router can't repeat an earlier one in its place.
func successor(id manifest.ID) manifest.ID { return sha1.Sum(id[:]) }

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
	if t.opener == nil {
		t.opener = t.owner.Codec.Opener(t.in, t.opensFor, 0)
	}
	plain := f.Buffer
	b, _, err := t.opener.OpenInPlace(f.Payload, func(size int) []byte { return make([]byte, size) })
	if err != nil || len(b) == 0 {
		return nil, errors.Join(chunker.ErrBadSegment, err)
	}
	if b[0] == partOfReply || b[0] == endOfReply {
		defer plain.Release()
		t.reply = append(t.reply, b[1:]...)
		if len(t.reply) > maxReply {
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
		granted := int(binary.BigEndian.Uint32(b[1:]))
		t.credit += granted
		if granted == 0 {
			t.keyAsked.Store(true)
		}
	case b[0] == newKey:
		t.opener, t.opensFor = nil, successor(t.opensFor)
	default:
		err = fmt.Errorf("a private message of kind %d is unknown or overruns its window", b[0])
	}
	return nil, err
}

// Listen takes frames in the background until the stream ends. From now on the
// caller must not receive from the stream itself. A second call does nothing.
func (t *Tunnel) Listen() {
	if t.listens {
		return
	}
	t.listens = true
	t.listening.Go(func() {
		var err error
		for err == nil {
			var f transport.Frame
			f, err = t.stream.Receive()
			if err == nil && f.Type != transport.FramePrivate {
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
	next, err := t.next(len(p))
	defer next.buffer.Release()
	return copy(p, next.rest), err
}

// Pass writes up to limit bytes of the peer's body from where they have arrived.
func (t *Tunnel) Pass(w io.Writer, limit int64) (written int64, err error) {
	for written < limit {
		next, err := t.next(int(min(limit-written, maxPayload)))
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return written, err
		}
		n, err := w.Write(next.rest)
		next.buffer.Release()
		written += int64(n)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// Await waits briefly for the first bytes of the peer's body, and reports whether they have come.
func (t *Tunnel) Await(limit time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	late := false
	defer time.AfterFunc(limit, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		late = true
		t.changed.Broadcast()
	}).Stop()
	for t.empty() && !late {
		t.changed.Wait()
	}
	return len(t.queue) > 0
}

// empty reports whether a reader must wait.
func (t *Tunnel) empty() bool { return len(t.queue) == 0 && !t.ended && t.err == nil && !t.closed }

// next takes up to limit bytes, with a reference to their buffer.
func (t *Tunnel) next(limit int) (piece, error) {
	t.mu.Lock()
	starved := len(t.queue) == 0
	for t.empty() {
		t.changed.Wait()
	}
	if len(t.queue) == 0 || t.closed {
		defer t.mu.Unlock()
		switch {
		case t.closed:
			return piece{}, errClosed
		case t.ended:
			return piece{}, io.EOF
		}
		return piece{}, t.err
	}
	head := &t.queue[0]
	n := min(limit, len(head.rest))
	taken := piece{rest: head.rest[:n], buffer: head.buffer}
	head.rest = head.rest[n:]
	if len(head.rest) > 0 {
		head.buffer.Retain()
	} else {
		t.consumed, t.queued = t.consumed+head.cost, t.queued-head.cost
		t.queue[0], t.queue = piece{}, t.queue[1:]
	}
	granted := t.grant(starved && n > firstWindow/16)
	t.sinceKey += n + messageCost
	worn := t.sinceKey >= bytesPerKey
	if worn {
		t.sinceKey = 0
	}
	t.mu.Unlock()
	if worn {
		_ = t.send(credit, make([]byte, 4)) // the peer may be done
	}
	if granted > 0 {
		_ = t.send(credit, binary.BigEndian.AppendUint32(nil, uint32(granted))) // the peer may be done
	}
	return taken, nil
}

// grant returns the credit that is due to the peer. The window grows while its reader waits for more.
func (t *Tunnel) grant(readerWaits bool) (granted int) {
	if readerWaits && t.window < lastWindow && t.owner.grown.Load() < GrowthBytes {
		t.owner.grown.Add(firstWindow)
		t.window, t.consumed = t.window+firstWindow, t.consumed+firstWindow
	}
	if t.consumed >= t.window/4 && !t.ended {
		granted, t.consumed = t.consumed, 0
	}
	return granted
}

// Write sends body bytes, as fast as the peer reads them.
func (t *Tunnel) Write(p []byte) (written int, err error) {
	for len(p) > 0 {
		n := min(len(p), maxPayload)
		err = t.spend(n)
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

// spend waits for the credit to send so many bytes.
func (t *Tunnel) spend(size int) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.credit < size+messageCost && t.err == nil && !t.closed {
		t.changed.Wait()
	}
	t.credit -= size + messageCost
	if t.closed {
		return errClosed
	}
	return t.err
}

// Pour sends all of body, and then its end if it was whole.
func (t *Tunnel) Pour(body io.Reader) error {
	room := t.owner.Buffers.Get(buffer.Size)
	defer room.Release()
	for {
		n, readErr := body.Read(room.B[payloadAt : payloadAt+maxPayload])
		if n > 0 {
			if err := t.spend(n); err != nil {
				return err
			}
			if err := t.sendInPlace(data, room.B, n); err != nil {
				return err
			}
		}
		if readErr == io.EOF { //nolint:errorlint // a wrapped one is no clean end
			return t.CloseWrite()
		}
		if readErr != nil {
			return readErr
		}
	}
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
