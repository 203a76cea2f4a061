package transport

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func endpoint(t testing.TB, keys ...Key) Endpoint {
	ring, err := NewKeyring(keys...)
	must(t, err)
	return Endpoint{Keys: ring, Buffers: new(buffer.Pool)}
}

// everyFace runs one part of the contract on each protocol, in each direction.
func everyFace(t *testing.T, contract func(t *testing.T, near, far Face)) {
	for _, protocol := range []Protocol{QUIC, TLS} {
		for _, asker := range []string{"dialler", "listener"} {
			t.Run(string(protocol)+"/"+asker, func(t *testing.T) {
				listener, err := endpoint(t, Key{1}, Key{2}).Listen("127.0.0.1:0")
				must(t, err)
				defer listener.Close()
				near, err := endpoint(t, Key{3}, Key{2}).Dial(t.Context(), protocol, listener.Addr())
				must(t, err)
				defer near.Close()
				far, err := listener.Accept()
				must(t, err)
				defer far.Close()
				if asker == "listener" {
					near, far = far, near
				}
				contract(t, near, far)
			})
		}
	}
}

func pair(t *testing.T, near, far Face) (asker, answerer Stream) {
	asker, err := near.Open()
	must(t, err)
	must(t, asker.Send(Frame{Type: FrameInterest}))
	answerer, err = far.Accept()
	must(t, err)
	_, err = answerer.Receive()
	must(t, err)
	return asker, answerer
}

func TestFramesArriveInOrderAndThenTheEnd(t *testing.T) {
	everyFace(t, func(t *testing.T, near, far Face) {
		asker, answerer := pair(t, near, far)
		var frames []Frame
		for i, size := range []int{0, 1, gatherLimit, 65536, MaxFrame, MaxFrame, MaxFrame, MaxFrame, 7} {
			frames = append(frames, Frame{Type: FrameType(i), Payload: bytes.Repeat([]byte{byte(i)}, size)})
		}
		if answerer.Send(Frame{Payload: make([]byte, MaxFrame+1)}) == nil {
			t.Error("a frame over the limit was sent")
		}
		go func() {
			_ = answerer.Send(frames...) // the receiver sees a failure
			answerer.Close()
		}()
		for _, want := range frames {
			if got, err := asker.Receive(); err != nil || got.Type != want.Type ||
				!bytes.Equal(got.Payload, want.Payload) {
				t.Fatalf("frame %d: %v", want.Type, err)
			}
		}
		if _, err := asker.Receive(); !errors.Is(err, io.EOF) {
			t.Errorf("at the end: %v", err)
		}
	})
}

func TestAbortAndALostFaceAreNoCleanEnd(t *testing.T) {
	everyFace(t, func(t *testing.T, near, far Face) {
		asker, answerer := pair(t, near, far)
		asker.Abort()
		<-answerer.Context().Done()
		if _, err := answerer.Receive(); !errors.Is(err, ErrAborted) {
			t.Errorf("after an abort: %v", err)
		}
		asker, _ = pair(t, near, far)
		far.Close()
		if _, err := asker.Receive(); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("after the face has closed: %v", err)
		}
		<-near.Context().Done()
	})
}

func TestUnreadStreamsHoldUpNoOther(t *testing.T) {
	everyFace(t, func(t *testing.T, near, far Face) {
		large := Frame{Type: FrameSegment, Payload: make([]byte, MaxFrame)}
		for range 12 {
			_, answerer := pair(t, near, far)
			must(t, answerer.Send(large, large))
			go func() { _ = answerer.Send(large) }() // blocks until the face closes
		}
		asker, answerer := pair(t, near, far)
		for range 5 {
			must(t, answerer.Send(large))
			_, err := asker.Receive()
			must(t, err)
		}
	})
}

func TestOpenStreamsAreBounded(t *testing.T) {
	everyFace(t, func(t *testing.T, near, _ Face) {
		for range maxStreams {
			_, err := near.Open()
			must(t, err)
		}
		if _, err := near.Open(); !errors.Is(err, NackBusy) {
			t.Errorf("one stream too many: %v", err)
		}
	})
}

func TestBothEndsLearnWhyAPeerIsRefused(t *testing.T) {
	refusals, server := make(chan error, 16), endpoint(t, Key{1})
	server.Refused = func(_ net.Addr, reason error) { refusals <- reason }
	listener, err := server.Listen("127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	for _, protocol := range []Protocol{TLS, QUIC} {
		if _, err := endpoint(
			t,
			Key{2},
		).Dial(t.Context(), protocol, listener.Addr()); !errors.Is(err, ErrWrongKey) ||
			!errors.Is(<-refusals, ErrWrongKey) {
			t.Errorf("%s, another key: %v", protocol, err)
		}
	}
	later := server.Keys.clientConfig()
	later.NextProtos = []string{"iecdn/3/00000000", alpnRefusedKey, alpnRefusedVersion}
	if _, err := tls.Dial(
		"tcp",
		listener.Addr(),
		later,
	); !errors.Is(err, ErrWrongVersion) ||
		!errors.Is(<-refusals, ErrWrongVersion) {
		t.Errorf("another version: %v", err)
	}
	// Knowing the name of a key proves nothing.
	impostor := server.Keys.clientConfig()
	impostor.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &(*endpoint(t, Key{2}).Keys.identities.Load())[0].cert, nil
	}
	conn, err := tls.Dial("tcp", listener.Addr(), impostor)
	must(t, err)
	defer conn.Close()
	if _, err := conn.Read(make([]byte, 1)); err == nil || !errors.Is(<-refusals, ErrWrongKey) {
		t.Errorf("an impostor: %v", err)
	}
}

func FuzzPackets(f *testing.F) {
	f.Add(
		(&Interest{Kind: KindChunk, Dest: "egress", First: 1, Limit: 2, HopLimit: 3, Alone: true, Fields: []byte{1}, Sealed: [][]byte{{2}}}).Frame().Payload,
	)
	f.Add(Head{Source: FromRouter, Keep: 1, Stamp: 2, Fields: []byte{3}}.Frame().Payload)
	f.Fuzz(func(t *testing.T, b []byte) {
		if in, err := ParseInterest(b); err == nil {
			if again, err := ParseInterest(
				in.Frame().Payload,
			); err != nil ||
				!bytes.Equal(again.Frame().Payload, in.Frame().Payload) {
				t.Errorf("%+v does not survive: %v", in, err)
			}
		}
		if head, err := ParseHead(b); err == nil {
			if again, err := ParseHead(
				head.Frame().Payload,
			); err != nil ||
				!bytes.Equal(again.Frame().Payload, head.Frame().Payload) {
				t.Errorf("%+v does not survive: %v", head, err)
			}
		}
	})
}

// No sequence of frames makes a TLS face hold more than its bounds.
func FuzzFrames(f *testing.F) {
	f.Add(
		append(
			appendMuxHeader(appendMuxHeader(appendMuxHeader(nil, 1, muxOpen, 0), 1, muxClose, 0), 1, FrameSegment, 1),
			9,
		),
	)
	f.Add(appendMuxHeader(nil, 1, FrameSegment, 1<<24-1))
	buffers := new(buffer.Pool)
	f.Fuzz(func(t *testing.T, b []byte) {
		face := &tlsFace{
			buffers:  buffers,
			nextID:   2,
			streams:  make(map[uint64]*tlsStream),
			accepted: make(chan *tlsStream, 8),
			cancel:   func(error) {},
		}
		if err := (&tlsRecords{buffers: face.buffers}).readFrom(
			face.dispatch,
			bytes.NewReader(b),
		); err == nil || len(face.streams) > 8 || face.open[0] != 0 ||
			face.open[1] != len(face.streams) {
			t.Errorf("%d streams, counted as %v: %v", len(face.streams), face.open, err)
		}
	})
}
