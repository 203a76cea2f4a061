package transport

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// maxHandshakes bounds the TCP peers that have not proved a key yet.
const maxHandshakes = 256

// Endpoint makes faces.
type Endpoint struct {
	Keys *Keyring
	// Buffers receives frames. It must not be nil.
	Buffers *buffer.Pool
	// Refused, if not nil, is told of each peer that a listener turns away.
	Refused func(peer net.Addr, reason error)
}

// Dial connects to a listener. A host name is resolved anew on each call.
func (e Endpoint) Dial(ctx context.Context, protocol Protocol, address string) (Face, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	if protocol == QUIC {
		return e.dialQUIC(ctx, address)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return e.handshake(ctx, conn, true, e.Keys.clientConfig())
}

// Listener accepts faces of both protocols, on one port number.
type Listener struct {
	tcp    net.Listener
	udp    net.PacketConn
	quic   *quic.Transport
	faces  chan Face
	closed <-chan struct{}
	cancel context.CancelFunc
	wg     sync.WaitGroup
}

// Listen listens on UDP and TCP. Port 0 picks one that is free for both.
func (e Endpoint) Listen(address string) (*Listener, error) {
	tcp, udp, err := ListenBoth(address)
	if err != nil {
		return nil, err
	}
	// With a key that survives a restart, peers learn of it from their next packet.
	secret := (*e.Keys.identities.Load())[0].secret
	reset, err := hkdf.Key(sha256.New, secret[:], nil, "iecdn stateless reset "+udp.LocalAddr().String(), 32)
	if err != nil {
		return nil, errors.Join(err, tcp.Close(), udp.Close())
	}
	config := e.Keys.serverConfig(func(peer net.Addr, reason error) {
		if e.Refused != nil {
			e.Refused(peer, reason)
		}
	})
	l := &Listener{tcp: tcp, udp: udp, faces: make(chan Face)}
	l.quic = &quic.Transport{Conn: withGRO(udp), StatelessResetKey: (*quic.StatelessResetKey)(reset)}
	quicListener, err := l.quic.Listen(config, quicConfig())
	if err != nil {
		return nil, errors.Join(err, tcp.Close(), udp.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.closed, l.cancel = ctx.Done(), cancel
	l.wg.Go(func() { l.acceptTCP(ctx, e, config) })
	l.wg.Go(func() {
		for {
			conn, err := quicListener.Accept(ctx)
			if err != nil {
				return
			}
			l.offer(&quicFace{conn: conn, buffers: e.Buffers})
		}
	})
	return l, nil
}

// ListenBoth opens one port number on TCP and UDP.
func ListenBoth(address string) (net.Listener, net.PacketConn, error) {
	_, port, _ := net.SplitHostPort(address)
	for tries := 0; ; tries++ {
		tcp, err := net.Listen("tcp", address)
		if err != nil {
			return nil, nil, err
		}
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		if err == nil {
			return tcp, udp, nil
		}
		_ = tcp.Close()
		if port != "0" || tries == 16 || !errors.Is(err, syscall.EADDRINUSE) {
			return nil, nil, err
		}
	}
}

func (l *Listener) acceptTCP(ctx context.Context, e Endpoint, config *tls.Config) {
	slots := make(chan struct{}, maxHandshakes)
	for ctx.Err() == nil {
		conn, err := l.tcp.Accept()
		if err != nil {
			select { // most likely out of file descriptors
			case <-time.After(50 * time.Millisecond):
			case <-ctx.Done():
			}
			continue
		}
		select {
		case slots <- struct{}{}:
		default:
			_ = conn.Close()
			continue
		}
		l.wg.Go(func() {
			defer func() { <-slots }()
			ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
			defer cancel()
			if face, err := e.handshake(ctx, conn, false, config); err == nil {
				l.offer(face)
			}
		})
	}
}

func (l *Listener) offer(face Face) {
	select {
	case l.faces <- face:
	case <-l.closed:
		face.Close()
	}
}

// Accept waits for a peer that has proved a network key.
func (l *Listener) Accept() (Face, error) {
	select {
	case face := <-l.faces:
		return face, nil
	case <-l.closed:
		return nil, fmt.Errorf("accept: %w", net.ErrClosed)
	}
}

// Addr returns the address that peers dial.
func (l *Listener) Addr() string { return l.tcp.Addr().String() }

// Close stops listening. It also ends the QUIC faces that were accepted.
func (l *Listener) Close() {
	l.cancel()
	_ = l.tcp.Close()
	_ = l.quic.Close()
	_ = l.udp.Close()
	l.wg.Wait()
}
