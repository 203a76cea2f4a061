package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// Frames up to this size are gathered into one write.
const gatherLimit = 16 << 10

// bulkUrgency is one step below the default (RFC 9218).
const bulkUrgency = 4

func quicConfig() *quic.Config {
	// The connection's window holds every stream's, so unread streams can't stall it.
	const connectionWindow = 2 * maxStreams * streamWindow
	return &quic.Config{
		InitialStreamReceiveWindow:     streamWindow,
		MaxStreamReceiveWindow:         streamWindow,
		InitialConnectionReceiveWindow: connectionWindow,
		MaxConnectionReceiveWindow:     connectionWindow,
		MaxIncomingStreams:             maxStreams,
		MaxIncomingUniStreams:          -1,
		HandshakeIdleTimeout:           handshakeTimeout,
		MaxIdleTimeout:                 idleTimeout,
		KeepAlivePeriod:                idleTimeout / 3,
	}
}

// dialQUIC tries every address of a host at once, since UDP gives no quick refusal.
func (e Endpoint) dialQUIC(ctx context.Context, address string) (Face, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ips, err := net.DefaultResolver.LookupHost(ctx, host)
	if err != nil {
		return nil, err
	}
	ips = ips[:min(len(ips), 8)]
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		conn *quic.Conn
		err  error
	}
	results := make(chan result)
	for _, ip := range ips {
		go func() {
			conn, err := e.dialOne(ctx, net.JoinHostPort(ip, port))
			results <- result{conn, err}
		}()
	}
	var face Face
	for range ips {
		switch r := <-results; {
		case r.err != nil:
			err = errors.Join(err, r.err)
		case face != nil:
			_ = r.conn.CloseWithError(0, "another address answered first")
		default:
			face = &quicFace{conn: r.conn, buffers: e.Buffers}
			cancel()
		}
	}
	if face == nil {
		return nil, err
	}
	return face, nil
}

func (e Endpoint) dialOne(ctx context.Context, address string) (*quic.Conn, error) {
	peer, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenUDP("udp", nil)
	if err != nil {
		return nil, err
	}
	conn, err := quic.Dial(ctx, withGRO(socket), peer, e.Keys.clientConfig(), quicConfig())
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	context.AfterFunc(conn.Context(), func() { _ = socket.Close() })
	return conn, nil
}

type quicFace struct {
	conn    *quic.Conn
	buffers *buffer.Pool
}

func (f *quicFace) Open() (Stream, error) {
	s, err := f.conn.OpenStream()
	if limit := new(*quic.StreamLimitReachedError); errors.As(err, limit) {
		return nil, NackBusy
	}
	if err != nil {
		return nil, err
	}
	return &quicStream{stream: s, buffers: f.buffers}, nil
}

func (f *quicFace) Accept() (Stream, error) {
	s, err := f.conn.AcceptStream(f.conn.Context())
	if err != nil {
		return nil, err
	}
	return &quicStream{stream: s, buffers: f.buffers}, nil
}

func (f *quicFace) Close()                   { _ = f.conn.CloseWithError(0, "face closed") }
func (f *quicFace) Context() context.Context { return f.conn.Context() }
func (f *quicFace) Received() uint64         { return f.conn.ConnectionStats().BytesReceived }
func (f *quicFace) Protocol() Protocol       { return QUIC }
func (f *quicFace) RemoteAddr() net.Addr     { return f.conn.RemoteAddr() }
func (f *quicFace) KeyID() KeyID             { return keyIDOf(f.conn.ConnectionState().TLS) }

// Binding ties a signature to this face.
func (f *quicFace) Binding() []byte { return bindingOf(f.conn.ConnectionState().TLS) }

// Losses counts the packets that this end has sent, and those of them that were lost.
func (f *quicFace) Losses() (sent, lost uint64) {
	stats := f.conn.ConnectionStats()
	return stats.PacketsSent, stats.PacketsLost
}

type quicStream struct {
	stream  *quic.Stream
	buffers *buffer.Pool
	header  [frameHeaderSize]byte
	closed  atomic.Bool
	sent    int
}

func (s *quicStream) Send(frames ...Frame) error {
	scratch := s.buffers.Get(buffer.Size)
	defer scratch.Release()
	gathered := scratch.B[:0]
	for _, f := range frames {
		if err := checkFrameLength(len(f.Payload)); err != nil {
			return err
		}
		gathered = appendFrameHeader(gathered, f.Type, len(f.Payload))
		if len(gathered)+len(f.Payload) <= gatherLimit {
			gathered = append(gathered, f.Payload...)
			continue
		}
		if err := errors.Join(s.write(gathered), s.write(f.Payload)); err != nil {
			return err
		}
		gathered = gathered[:0]
	}
	return s.write(gathered)
}

func (s *quicStream) write(b []byte) error {
	if len(b) == 0 {
		return nil
	}
	// The first bytes do not wait to be sent, so a small answer shares a packet with its end.
	s.sent += len(b)
	if s.sent <= gatherLimit && s.stream.TryWriteAll(b) == nil {
		return nil
	}
	// Large answers then go after small ones, and in the order in which they were asked for.
	if s.sent > gatherLimit && s.sent-len(b) <= gatherLimit {
		s.stream.SetPriority(bulkUrgency, false)
	}
	_ = s.stream.SetWriteDeadline(time.Now().Add(sendTimeout))
	_, err := s.stream.Write(b)
	if err != nil {
		s.stream.CancelWrite(0)
	}
	return streamError(err)
}

func (s *quicStream) Receive() (Frame, error) {
	if _, err := io.ReadFull(s.stream, s.header[:]); err != nil {
		return Frame{}, streamError(err)
	}
	t, length, err := parseFrameHeader(s.header[:])
	if err != nil {
		s.Abort()
		return Frame{}, err
	}
	b := s.buffers.Get(length)
	if _, err := io.ReadFull(s.stream, b.B); err != nil {
		b.Release()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return Frame{}, streamError(err)
	}
	return Frame{Type: t, Payload: b.B, Buffer: b}, nil
}

func streamError(err error) error {
	if _, reset := errors.AsType[*quic.StreamError](err); reset {
		return fmt.Errorf("%w: %w", ErrAborted, err)
	}
	return err
}

func (s *quicStream) Close() {
	if !s.closed.Swap(true) {
		_ = s.stream.Close()
		s.stream.CancelRead(0)
	}
}

func (s *quicStream) Abort() {
	if !s.closed.Swap(true) {
		s.stream.CancelWrite(0)
		s.stream.CancelRead(0)
	}
}

func (s *quicStream) Context() context.Context { return s.stream.Context() }
