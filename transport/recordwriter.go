package transport

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
)

const (
	// A turn at the socket is so many bytes while writes return within quickWrite, and else one frame.
	quickTurn  = 256 << 10
	quickWrite = 2 * time.Millisecond
)

// recordWriter sends large frames straight from their buffers. Small ones gather
// meanwhile, and go out ahead of the next large one, whichever stream that is of.
type recordWriter struct {
	socket *socket.Conn
	seals  *seals
	ready  chan struct{}
	slow   atomic.Bool

	mu     sync.Mutex
	room   sync.Cond
	small  []byte
	closed bool

	// turn guards the socket and all below.
	turn         sync.Mutex
	key          *recordKey
	head, sealed []byte
	vectors      [][]byte
}

func newRecordWriter(conn *socket.Conn, key *recordKey, s *seals) *recordWriter {
	w := &recordWriter{socket: conn, seals: s, key: key, ready: make(chan struct{}, 1)}
	w.room.L = &w.mu
	return w
}

func (w *recordWriter) turnSize() int {
	if w.slow.Load() {
		return gatherLimit
	}
	return quickTurn
}

func (w *recordWriter) send(id uint64, announce bool, frames []Frame) error {
	if slices.ContainsFunc(frames, func(f Frame) bool { return len(f.Payload) >= leastBody }) {
		return w.write(id, announce, frames)
	}
	return w.gather(func(small []byte) []byte {
		if announce {
			small = appendMuxHeader(small, id, muxOpen, 0)
		}
		for _, f := range frames {
			small = appendMuxHeader(small, id, f.Type, len(f.Payload))
			small = append(small, f.Payload...)
		}
		return small
	})
}

func (w *recordWriter) sendNotices(notices []byte) error {
	return w.gather(func(small []byte) []byte { return append(small, notices...) })
}

func (w *recordWriter) offerNotice(id uint64, t FrameType, payload []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.small) >= outboxLimit {
		return false
	}
	w.small = append(appendMuxHeader(w.small, id, t, len(payload)), payload...)
	signal(w.ready)
	return true
}

func (w *recordWriter) gather(add func(small []byte) []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.small) >= outboxLimit && !w.closed {
		w.room.Wait()
	}
	if w.closed {
		return errFaceClosed
	}
	w.small = add(w.small)
	signal(w.ready)
	return nil
}

// write sends the small frames that have gathered, and then these.
func (w *recordWriter) write(id uint64, announce bool, frames []Frame) error {
	w.turn.Lock()
	defer w.turn.Unlock()
	w.mu.Lock()
	w.head, w.small = w.small, w.head[:0]
	w.room.Broadcast()
	w.mu.Unlock()
	w.sealed, w.vectors = w.sealed[:0], w.vectors[:0]
	if announce {
		w.head = appendMuxHeader(w.head, id, muxOpen, 0)
	}
	for _, f := range frames {
		w.head = appendMuxHeader(w.head, id, f.Type, len(f.Payload))
		how := w.seals.coverOf(f)
		if how == encrypted {
			w.head = append(w.head, f.Payload...)
			continue
		}
		w.head = append(w.head, f.Payload[:hiddenBytes]...)
		if err := w.record(f.Payload[hiddenBytes:], how); err != nil {
			return err
		}
	}
	if err := w.record(nil, encrypted); err != nil {
		return err
	}
	return w.flush()
}

// record turns the head, if there is one, into the next record.
func (w *recordWriter) record(body []byte, how cover) (err error) {
	if len(w.head) == 0 {
		return nil
	}
	from := len(w.sealed)
	w.sealed, err = w.key.seal(w.sealed, w.head, body, how)
	if err != nil {
		return err
	}
	w.vectors = append(w.vectors, w.sealed[from:], body)
	w.head = w.head[:0]
	return nil
}

func (w *recordWriter) flush() error {
	if len(w.vectors) == 0 {
		return nil
	}
	began := time.Now()
	_ = w.socket.SetWriteDeadline(began.Add(sendTimeout))
	_, err := w.socket.WriteParts(w.vectors...)
	if err != nil { // a record that is cut short spoils all after it
		_ = w.socket.Close()
	}
	w.slow.Store(time.Since(began) > quickWrite)
	return err
}

// run sends the small frames that no large one takes along.
func (w *recordWriter) run(ctx context.Context) error {
	defer w.close()
	for {
		select {
		case <-w.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		runtime.Gosched() // streams that are about to send get into this record
		if err := w.write(0, false, nil); err != nil {
			return err
		}
	}
}

func (w *recordWriter) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.room.Broadcast()
}
