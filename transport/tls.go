package transport

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/socket"
)

// On TLS, every frame is preceded by the 64-bit ID of its stream. The dialler's
// streams are odd. These frame types steer streams and never reach a user.
const (
	muxOpen   FrameType = 0xf0
	muxClose  FrameType = 0xf1
	muxAbort  FrameType = 0xf2
	muxCredit FrameType = 0xf3
	muxAlive  FrameType = 0xf4

	muxHeaderSize = 8 + frameHeaderSize
	// frameCost is charged to a window for each frame, so empty ones are bounded too.
	frameCost = 64
	// outboxLimit is how much may wait for the socket before senders block.
	outboxLimit = 256 << 10
)

var errFaceClosed = errors.New("face closed")

// tlsFace multiplexes streams over one TLS connection, with a window for each.
type tlsFace struct {
	conn     *tls.Conn
	socket   *batchedConn
	buffers  *buffer.Pool
	ctx      context.Context //nolint:containedctx // the face's lifetime
	cancel   context.CancelCauseFunc
	accepted chan *tlsStream
	wg       sync.WaitGroup

	mu       sync.Mutex
	streams  map[uint64]*tlsStream
	nextID   uint64
	open     [2]int // by the parity of their IDs
	notices  []byte // steering frames not yet written
	noticing chan struct{}

	sender sender
	seals  seals
}

// sender is the way of a face's frames onto the wire, which differs between versions.
type sender interface {
	send(id uint64, announce bool, frames []Frame) error
	sendNotices(notices []byte) error
	// offerNotice takes a steering frame if that needs no waiting.
	offerNotice(id uint64, t FrameType, payload []byte) (taken bool)
	// turnSize is how many bytes a stream may send before others take their turns.
	turnSize() int
}

func (e Endpoint) handshake(ctx context.Context, raw net.Conn, dialler bool, config *tls.Config) (Face, error) {
	f := &tlsFace{
		socket: newBatchedConn(raw), buffers: e.Buffers, nextID: 2, streams: make(map[uint64]*tlsStream),
		accepted: make(chan *tlsStream, maxStreams), noticing: make(chan struct{}, 1),
	}
	if dialler {
		f.conn = tls.Client(f.socket, config)
		f.nextID = 1
	} else {
		f.conn = tls.Server(f.socket, config)
	}
	if err := f.conn.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, err
	}
	f.ctx, f.cancel = context.WithCancelCause(context.Background())
	state := f.conn.ConnectionState()
	if !strings.HasPrefix(state.NegotiatedProtocol, alpnPrefix2) {
		f.startVersion1()
	} else if err := f.startVersion2(raw, &state, dialler); err != nil {
		f.fail(err)
		return nil, err
	}
	f.wg.Go(func() { f.fail(f.notify()) })
	return f, nil
}

func (f *tlsFace) startVersion1() {
	f.socket.startBatching()
	records := &tlsRecords{conn: f.conn, socket: f.socket, buffers: f.buffers}
	f.sender = records
	f.wg.Go(func() { f.fail(records.readFrom(f.dispatch, f.conn)) })
	f.wg.Go(func() { f.fail(f.socket.flush(f.ctx)) })
}

func (f *tlsFace) startVersion2(raw net.Conn, state *tls.ConnectionState, dialler bool) error {
	conn, socketErr := socket.Wrap(raw)
	outward, outwardErr := exportKey(state, dialler)
	inward, inwardErr := exportKey(state, !dialler)
	if err := errors.Join(socketErr, outwardErr, inwardErr); err != nil {
		return err
	}
	writer := newRecordWriter(conn, outward, &f.seals)
	reader := &recordReader{
		socket: conn, key: inward, buffers: f.buffers, received: &f.socket.received, room: make([]byte, readAhead),
	}
	f.sender = writer
	f.wg.Go(func() { f.fail(reader.run(f.dispatch)) })
	f.wg.Go(func() { f.fail(writer.run(f.ctx)) })
	return nil
}

func (f *tlsFace) Context() context.Context { return f.ctx }
func (f *tlsFace) Received() uint64         { return f.socket.received.Load() }
func (f *tlsFace) Protocol() Protocol       { return TLS }
func (f *tlsFace) RemoteAddr() net.Addr     { return f.conn.RemoteAddr() }
func (f *tlsFace) KeyID() KeyID             { return keyIDOf(f.conn.ConnectionState()) }

// Binding ties a signature to this face.
func (f *tlsFace) Binding() []byte { return bindingOf(f.conn.ConnectionState()) }

// RelyOnSeals promises that every segment and private frame sent from now on is sealed.
func (f *tlsFace) RelyOnSeals(peerOpensThem bool) {
	f.seals.opened.Store(peerOpensThem)
	f.seals.relied.Store(true)
}

func (f *tlsFace) Close() {
	f.fail(errFaceClosed)
	f.wg.Wait()
}

func (f *tlsFace) fail(err error) {
	if errors.Is(err, io.EOF) {
		err = errors.New("the peer closed the face") // must not read as the end of a stream
	}
	f.cancel(err)
	f.socket.shut()
	f.mu.Lock()
	streams := f.streams
	f.streams = nil
	f.mu.Unlock()
	for _, s := range streams {
		s.end(context.Cause(f.ctx), false)
	}
}

func (f *tlsFace) Open() (Stream, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.streams == nil {
		return nil, context.Cause(f.ctx)
	}
	if f.open[f.nextID%2] >= maxStreams {
		return nil, NackBusy
	}
	s := f.add(f.nextID)
	s.unannounced = true
	f.nextID += 2
	return s, nil
}

func (f *tlsFace) add(id uint64) *tlsStream {
	s := newTLSStream(f, id)
	f.streams[id] = s
	f.open[id%2]++
	return s
}

// remove forgets a stream, and reports whether it was still known.
func (f *tlsFace) remove(id uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, known := f.streams[id]
	if known {
		delete(f.streams, id)
		f.open[id%2]--
	}
	return known
}

func (f *tlsFace) Accept() (Stream, error) {
	select {
	case s := <-f.accepted:
		return s, nil
	case <-f.ctx.Done():
		return nil, context.Cause(f.ctx)
	}
}

func (f *tlsFace) dispatch(id uint64, frame Frame) error {
	if frame.Type == muxOpen {
		return f.admit(id)
	}
	f.mu.Lock()
	s := f.streams[id]
	f.mu.Unlock()
	switch {
	case s == nil: // ended on this side
		frame.Buffer.Release()
	case frame.Type == muxClose:
		f.remove(id)
		s.end(io.EOF, false)
	case frame.Type == muxAbort:
		f.remove(id)
		s.end(ErrAborted, false)
	case frame.Type == muxCredit && len(frame.Payload) == 4:
		s.grant(int(binary.BigEndian.Uint32(frame.Payload)))
	case !s.deliver(frame):
		s.Abort()
	}
	return nil
}

func (f *tlsFace) admit(id uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.streams == nil || f.streams[id] != nil || id%2 == f.nextID%2 {
		return fmt.Errorf("the peer may not open stream %d", id)
	}
	if f.open[id%2] >= maxStreams || len(f.accepted) == cap(f.accepted) {
		f.noticeLocked(id, muxAbort, nil)
		return nil
	}
	f.accepted <- f.add(id)
	return nil
}

func appendMuxHeader(b []byte, id uint64, t FrameType, length int) []byte {
	return appendFrameHeader(binary.BigEndian.AppendUint64(b, id), t, length)
}

// notice queues a steering frame. It never blocks, so the reader can call it.
func (f *tlsFace) notice(id uint64, t FrameType, payload []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.noticeLocked(id, t, payload)
}

func (f *tlsFace) noticeLocked(id uint64, t FrameType, payload []byte) {
	if f.sender.offerNotice(id, t, payload) {
		return
	}
	if len(f.notices) > 16*maxStreams*muxHeaderSize {
		f.cancel(errors.New("the peer opens streams but does not read"))
		return
	}
	f.notices = append(appendMuxHeader(f.notices, id, t, len(payload)), payload...)
	signal(f.noticing)
}

// notify writes the steering frames, and keeps an idle face alive.
func (f *tlsFace) notify() error {
	ticker := time.NewTicker(idleTimeout / 3)
	defer ticker.Stop()
	var spare []byte
	for seen, quiet := uint64(0), 0; ; {
		select {
		case <-f.ctx.Done():
			return context.Cause(f.ctx)
		case <-ticker.C:
			quiet++
			if f.Received() != seen {
				seen, quiet = f.Received(), 0
			} else if quiet >= 3 {
				return errors.New("the peer is silent")
			}
			f.notice(0, muxAlive, nil)
		case <-f.noticing:
			f.mu.Lock()
			spare, f.notices = f.notices, spare[:0]
			f.mu.Unlock()
			if err := f.sender.sendNotices(spare); err != nil {
				return err
			}
		}
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
