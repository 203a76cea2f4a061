package transport

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
)

const (
	// A turn at the socket is so many bytes while writes return within quickWrite, and else one frame.
	quickTurn  = 256 << 10
	quickWrite = 2 * time.Millisecond
	// A stream's frames of up to gatherBodies share a system call with those of others, while the link is quick.
	gatherBodies = 128 << 10
)

// recordWriter lets streams with large frames take turns at the socket. Smaller ones
// gather meanwhile, and go out ahead of the next large one, whichever stream that is of.
type recordWriter struct {
	socket *socket.Conn
	seals  *seals
	ready  chan struct{}
	slow   atomic.Bool

	mu       sync.Mutex
	room     sync.Cond
	gathered outbox
	closed   bool

	// turn guards the socket and all below.
	turn    sync.Mutex
	key     *recordKey
	leaving outbox
	sealed  []byte
	vectors [][]byte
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
	add := func(o *outbox) { o.add(id, announce, frames, w.seals) }
	if w.mayGather(frames) {
		return w.gather(add)
	}
	return w.write(add)
}

// mayGather reports whether frames can be left to the next write. A large one must have a buffer to hold on to.
func (w *recordWriter) mayGather(frames []Frame) bool {
	large := 0
	for _, f := range frames {
		if len(f.Payload) < leastBody {
			continue
		}
		if f.Buffer == nil {
			return false
		}
		large += len(f.Payload)
	}
	if large == 0 {
		return true
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return large <= gatherBodies && w.gathered.bodyBytes+large <= outboxLimit && !w.slow.Load()
}

func (w *recordWriter) sendNotices(notices []byte) error {
	return w.gather(func(o *outbox) { o.heads = append(o.heads, notices...) })
}

func (w *recordWriter) offerNotice(id uint64, t FrameType, payload []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.gathered.heads) >= outboxLimit {
		return false
	}
	w.gathered.heads = append(appendMuxHeader(w.gathered.heads, id, t, len(payload)), payload...)
	signal(w.ready)
	return true
}

func (w *recordWriter) gather(add func(*outbox)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.gathered.heads) >= outboxLimit && !w.closed {
		w.room.Wait()
	}
	if w.closed {
		return errFaceClosed
	}
	add(&w.gathered)
	signal(w.ready)
	return nil
}

// write sends what has gathered, and then what add brings.
func (w *recordWriter) write(add func(*outbox)) error {
	w.turn.Lock()
	defer w.turn.Unlock()
	w.mu.Lock()
	w.leaving, w.gathered = w.gathered, w.leaving
	w.room.Broadcast()
	w.mu.Unlock()
	defer w.leaving.empty()
	add(&w.leaving)
	w.sealed, w.vectors = w.sealed[:0], w.vectors[:0]
	from := 0
	for _, b := range w.leaving.bodies {
		if err := w.record(w.leaving.heads[from:b.headEnd], b.content, b.cover); err != nil {
			return err
		}
		from = b.headEnd
	}
	if err := w.record(w.leaving.heads[from:], nil, encrypted); err != nil {
		return err
	}
	return w.flush()
}

// record turns a head, if there is one, into the next record.
func (w *recordWriter) record(head, body []byte, how cover) (err error) {
	if len(head) == 0 {
		return nil
	}
	from := len(w.sealed)
	w.sealed, err = w.key.seal(w.sealed, head, body, how)
	if err != nil {
		return err
	}
	w.vectors = append(w.vectors, w.sealed[from:], body)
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

// run sends the gathered frames that no large one takes along.
func (w *recordWriter) run(ctx context.Context) error {
	defer w.close()
	for {
		select {
		case <-w.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		runtime.Gosched() // streams that are about to send get into this record
		if err := w.write(func(*outbox) {}); err != nil {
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
