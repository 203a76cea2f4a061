package transport

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// tape is a socket that only remembers what was written.
type tape struct {
	net.Conn
	bytes.Buffer
}

func (t *tape) Write(p []byte) (int, error)    { return t.Buffer.Write(p) }
func (t *tape) Read(p []byte) (int, error)     { return t.Buffer.Read(p) }
func (*tape) SetWriteDeadline(time.Time) error { return nil }

func testKey() *recordKey { return &recordKey{secret: make([]byte, 32)} }

func record(t *testing.T, frames []Frame) []byte {
	var wire tape
	must(t, newRecordWriter(&wire, testKey()).write(1, false, frames))
	return wire.Bytes()
}

// playBack reads bytes through a real socket, and returns the frames that were accepted.
func playBack(t *testing.T, wire []byte) (frames []Frame, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	in, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(netip.MustParseAddrPort(listener.Addr().String())))
	must(t, err)
	defer in.Close()
	out, err := listener.Accept()
	must(t, err)
	go func() {
		_, _ = out.Write(wire)
		_ = out.Close()
	}()
	socket, err := in.SyscallConn()
	must(t, err)
	reader := recordReader{
		socket:   socket,
		key:      testKey(),
		buffers:  new(buffer.Pool),
		received: new(atomic.Uint64),
		room:     make([]byte, readAhead),
	}
	err = reader.run(func(_ uint64, f Frame) error {
		frames = append(frames, f)
		return nil
	})
	return frames, err
}

func TestRecordsDeliverWhatWasSentAndNothingThatWasChanged(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var sent []Frame
		for range 1 + random.IntN(6) {
			payload := make([]byte, random.IntN(1<<random.IntN(18)))
			_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(len(sent))}).Read(payload)
			sent = append(sent, Frame{Type: FrameType(2 + random.IntN(4)), Payload: payload})
		}
		wire := record(t, sent)
		for _, f := range sent {
			if len(f.Payload) >= 16 && bytes.Contains(wire, f.Payload[:16]) {
				t.Fatalf("seed %d: the start of a frame can be read on the wire", seed)
			}
		}
		changed := seed%2 == 1
		if changed {
			wire[random.IntN(1+random.IntN(len(wire)))] ^= 1 << random.IntN(8)
		}
		got, err := playBack(t, wire)
		for i, f := range got {
			if f.Type != sent[i].Type || !bytes.Equal(f.Payload, sent[i].Payload) {
				t.Fatalf("seed %d: frame %d differs", seed, i)
			}
		}
		if whole := len(got) == len(sent) && errors.Is(err, io.EOF); whole == changed {
			t.Fatalf("seed %d: %d of %d frames came, and then %v", seed, len(got), len(sent), err)
		}
	}
}

func TestRepeatedRecordIsRefused(t *testing.T) {
	wire := record(t, []Frame{{Type: FramePing}})
	if got, err := playBack(t, bytes.Repeat(wire, 2)); len(got) != 1 || !errors.Is(err, errBadRecord) {
		t.Errorf("%d frames came, and then %v", len(got), err)
	}
}

func TestKeysChangeInStep(t *testing.T) {
	out, in := testKey(), testKey()
	secrets := make(map[string]bool)
	for range 2*recordsPerKey + 1 {
		sealed, err := out.seal(nil, []byte("head"), nil)
		must(t, err)
		_, err = in.open(sealed[recordPrefix:], nil)
		must(t, err)
		secrets[string(in.secret)] = true
	}
	if len(secrets) != 3 {
		t.Errorf("%d keys were used", len(secrets))
	}
}

func FuzzRecordHead(f *testing.F) {
	f.Add(append(appendMuxHeader(nil, 1, FrameHead, 2), "ab"...), uint8(0))
	f.Add(append(appendMuxHeader(nil, 1, FrameSegment, hiddenBytes+9), make([]byte, hiddenBytes)...), uint8(9))
	f.Fuzz(func(t *testing.T, head []byte, body uint8) {
		reader := recordReader{buffers: new(buffer.Pool)}
		var last *buffer.Buffer
		if body > 0 {
			last = reader.buffers.Get(hiddenBytes + int(body))
		}
		size := 0
		err := reader.split(head, last, func(_ uint64, f Frame) error {
			size += muxHeaderSize + len(f.Payload)
			return nil
		})
		if err == nil && size != len(head)+int(body) {
			t.Errorf("%d bytes became frames of %d", len(head)+int(body), size)
		}
	})
}
