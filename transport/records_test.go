package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/socket"
)

func testKey() *recordKey { return &recordKey{secret: make([]byte, 32)} }

// cable returns the two ends of a TCP connection.
func cable(t *testing.T) (near *socket.Conn, far net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err = socket.Dial(t.Context(), listener.Addr().String())
	must(t, err)
	far, err = listener.Accept()
	must(t, err)
	return near, far
}

func toward(peerOpensSeals bool) *seals {
	s := new(seals)
	s.relied.Store(true)
	s.opened.Store(peerOpensSeals)
	return s
}

// record returns what frames look like on the wire.
func record(t *testing.T, s *seals, frames ...Frame) []byte {
	out, in := cable(t)
	defer in.Close()
	go func() {
		_ = newRecordWriter(out, testKey(), s).write(func(o *outbox) { o.add(1, false, frames, s) })
		_ = out.Close()
	}()
	wire, err := io.ReadAll(in)
	must(t, err)
	return wire
}

// playBack reads bytes through a real socket, and returns the frames that were accepted.
func playBack(t *testing.T, wire []byte) (frames []Frame, err error) {
	in, out := cable(t)
	defer in.Close()
	go func() {
		_, _ = out.Write(wire)
		_ = out.Close()
	}()
	reader := recordReader{
		socket:   in,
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

func TestOnlyBodiesThatNobodyKeepsUnopenedAreLeftToTheirSeal(t *testing.T) {
	payload := make([]byte, leastBody)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload)
	for _, c := range []struct {
		name            string
		seals           *seals
		kind            FrameType
		hidden, guarded bool
	}{
		{"a segment of a user who promised nothing", new(seals), FrameSegment, true, true},
		{"link state", toward(true), FrameLinkState, true, true},
		{"a segment to a router", toward(false), FrameSegment, false, true},
		{"a segment to a gateway", toward(true), FrameSegment, false, false},
		{"a private frame to a router", toward(false), FramePrivate, false, false},
	} {
		wire := record(t, c.seals, Frame{Type: c.kind, Payload: payload})
		if bytes.Contains(wire, payload[hiddenBytes:]) == c.hidden || bytes.Contains(wire, payload[:16]) {
			t.Errorf("%s: the wrong bytes can be read on the wire", c.name)
		}
		accepts := func(at int, bit byte) bool {
			changed := bytes.Clone(wire)
			changed[at] ^= bit
			got, _ := playBack(t, changed)
			return len(got) > 0
		}
		if accepts(len(wire)-1, 1) == c.guarded {
			t.Errorf("%s: guarded should be %v", c.name, c.guarded)
		}
		if accepts(4, 0x80) || accepts(7, 1) || accepts(recordPrefix+muxHeaderSize, 1) {
			t.Errorf("%s: a changed prefix or head was accepted", c.name)
		}
	}
}

func TestRecordsDeliverWhatWasSentAndNothingThatWasChanged(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var sent []Frame
		for range 1 + random.IntN(6) {
			payload := make([]byte, random.IntN(1<<random.IntN(18)))
			_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(len(sent))}).Read(payload)
			sent = append(sent, Frame{Type: FrameType(2 + random.IntN(3)), Payload: payload})
		}
		wire := record(t, toward(false), sent...)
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
	wire := record(t, new(seals), Frame{Type: FramePing})
	if got, err := playBack(t, bytes.Repeat(wire, 2)); len(got) != 1 || !errors.Is(err, errBadRecord) {
		t.Errorf("%d frames came, and then %v", len(got), err)
	}
}

func TestKeysChangeInStep(t *testing.T) {
	out, in := testKey(), testKey()
	secrets := make(map[string]bool)
	for range 2*recordsPerKey + 1 {
		sealed, err := out.seal(nil, []byte("head"), nil, encrypted)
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

func TestGatheredFramesKeepTheirOrderAndOutliveTheirSender(t *testing.T) {
	out, in := cable(t)
	defer in.Close()
	w, buffers := newRecordWriter(out, testKey(), toward(false)), new(buffer.Pool)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = w.run(ctx) })
	random := rand.New(rand.NewPCG(1, 2))
	var want [][]byte
	go func() {
		for i := range 400 {
			b := buffers.Get(1 + random.IntN(1<<random.IntN(17)))
			copy(b.B, bytes.Repeat([]byte{byte(i)}, len(b.B)))
			want = append(want, bytes.Clone(b.B))
			f := Frame{Type: FrameSegment, Payload: b.B, Buffer: b}
			if i%7 == 0 {
				f.Buffer = nil
			}
			_ = w.send(1, false, []Frame{f})
			b.Release() // the next frame overwrites it, unless the writer holds on
		}
		stop()
		running.Wait()
		_ = w.write(func(*outbox) {})
		_ = out.Close()
	}()
	wire, err := io.ReadAll(in)
	must(t, err)
	got, _ := playBack(t, wire)
	if !slices.EqualFunc(got, want, func(f Frame, sent []byte) bool { return bytes.Equal(f.Payload, sent) }) {
		t.Errorf("the %d frames that arrived are not the %d that were sent", len(got), len(want))
	}
}
