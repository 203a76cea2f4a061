package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pair(t *testing.T) (near, far *Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err = Dial(t.Context(), listener.Addr().String())
	must(t, err)
	accepted, err := listener.Accept()
	must(t, err)
	far, err = Wrap(accepted)
	must(t, err)
	t.Cleanup(func() { _ = errors.Join(near.Close(), far.Close()) })
	return near, far
}

func TestPartsArriveWholeAndInOrder(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		parts := make([][]byte, random.IntN(3*maxParts))
		for i := range parts {
			parts[i] = make([]byte, random.IntN(1<<random.IntN(18)))
			_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(parts[i])
		}
		near, far := pair(t)
		LimitUnsent(near, 4096)
		go func() {
			_, _ = near.WriteParts(parts...)
			_ = near.Send(time.Minute, parts...)
			_ = near.CloseWrite()
		}()
		var got []byte
		room := make([]byte, 70000)
		for err := error(nil); !errors.Is(err, io.EOF); {
			must(t, err)
			var n int
			cut := random.IntN(len(room))
			n, err = far.ReadParts(room[:cut], room[cut:])
			got = append(got, room[:n]...)
		}
		if !bytes.Equal(got, bytes.Repeat(slices.Concat(parts...), 2)) {
			t.Fatalf("seed %d: other bytes came", seed)
		}
	}
}

func TestFailuresReadAsThoseOfPackageNet(t *testing.T) {
	near, far := pair(t)
	near.ReadWithin(time.Hour)
	near.ReadWithin(time.Millisecond)
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a silent peer: %v", err)
	}
	if err := near.Send(10*time.Millisecond, make([]byte, 64<<20)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a peer that does not read: %v", err)
	}
	if _, err := near.Offer(make([]byte, 1<<20)); err != nil {
		t.Errorf("an offer to that peer: %v", err)
	}
	Reset(far)
	near.ReadWithin(time.Hour)
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a reset: %v", err)
	}
}
