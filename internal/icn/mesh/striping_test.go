package mesh

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/transport"
)

// madeUp returns frames of all sizes, more than a window of them large.
func madeUp(seed uint64) (frames []transport.Frame) {
	random := rand.New(rand.NewPCG(seed, 0))
	for i := range 4 * stripeWindow {
		payload := make([]byte, random.IntN(3*leastStripe))
		_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(i)}).Read(payload)
		frames = append(frames, transport.Frame{Type: transport.FrameSegment, Payload: payload})
	}
	return frames
}

// overLossyLink returns two nodes with one QUIC connection between them.
func overLossyLink(t *testing.T) (near, far *Mesh) {
	patient := Options{DeadAfter: time.Minute}
	near = start(t, "near", patient, nil)
	patient.Listen = "127.0.0.1:0"
	far = start(t, "far", patient, func(in *transport.Interest, down transport.Stream) {
		_ = down.Send(madeUp(uint64(in.First))...)
	})
	cable, err := shaper.Listen(far.Connector.Addr(), shaper.Shape{Delay: 3 * time.Millisecond, Loss: 0.01})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cable.Close)
	connect(t, near, far, cable.Addr(), transport.QUIC)
	return near, far
}

func ask(t *testing.T, from *Mesh, seed uint64) transport.Stream {
	up, err := from.Send(&transport.Interest{Kind: transport.KindChunk, Dest: "far", First: int64(seed)})
	if err != nil {
		t.Fatal(err)
	}
	return up
}

// readAll returns how an answer ended, and fails the test on a frame that is out of place.
func readAll(t *testing.T, up transport.Stream, want []transport.Frame) error {
	for i := 0; ; i++ {
		f, err := up.Receive()
		if errors.Is(err, io.EOF) && i < len(want) {
			t.Fatalf("a clean end after %d of %d frames", i, len(want))
		}
		if err != nil {
			return err
		}
		if !bytes.Equal(f.Payload, want[i].Payload) {
			t.Fatalf("frame %d differs", i)
		}
	}
}

func TestOneAnswerSpreadsOverALossyLinksConnections(t *testing.T) {
	t.Parallel()
	near, far := overLossyLink(t)
	faces := func() []*link { return near.routes.view.Load().links["far"] }
	for seed := uint64(0); len(faces()) < 2; seed++ {
		if err := readAll(t, ask(t, near, seed), madeUp(seed)); !errors.Is(err, io.EOF) || seed == 50 {
			t.Fatalf("answer %d ended with %v, on %d faces", seed, err, len(faces()))
		}
	}
	awaitRoutes(t, near, "all connections", func(*routing.Table) bool { return len(faces()) > widerBy })
	before := make(map[*link]uint64)
	for _, l := range faces() {
		before[l] = l.face.Received()
	}
	if err := readAll(t, ask(t, near, 99), madeUp(99)); !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	used := 0
	for l, received := range before {
		if l.face.Received() > received+leastStripe {
			used++
		}
	}
	if used < widerBy/2 {
		t.Errorf("the answer came over %d connections", used)
	}

	// An asker who leaves takes its stripes along, long before they would time out.
	up := ask(t, near, 1)
	_, _ = up.Receive()
	up.Abort()
	for began := time.Now(); near.server.serving.Load()+far.server.serving.Load() > 0; <-time.After(time.Millisecond) {
		if time.Since(began) > stripeWait/2 {
			t.Fatal("stripes outlive their answer")
		}
	}

	// A lost connection breaks an answer, or misses it, but leaves no gap.
	up = ask(t, near, 2)
	for _, l := range faces()[:widerBy/2] {
		l.face.Close()
	}
	_ = readAll(t, up, madeUp(2))
}
