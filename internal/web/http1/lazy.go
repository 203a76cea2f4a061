package http1

import (
	"net"
	"runtime"
	"sync"
	"time"
)

const (
	// maxLazy is how much may wait for the socket before writers block.
	maxLazy = 128 << 10
	// What still waits at a close has this long to go out.
	lastWrite = time.Second
)

// lazyWriter lies under HTTP/2, which writes each frame by itself. It lets the
// frames of many streams share a system call.
type lazyWriter struct {
	socket net.Conn
	stall  time.Duration
	spare  *sync.Pool

	mu      sync.Mutex
	changed sync.Cond
	waiting *[]byte
	sending bool
	err     error
}

func newLazyWriter(socket net.Conn, stall time.Duration, spare *sync.Pool) *lazyWriter {
	w := &lazyWriter{socket: socket, stall: stall, spare: spare}
	w.changed.L = &w.mu
	return w
}

func spareBytes(spare *sync.Pool) *[]byte {
	if b, ok := spare.Get().(*[]byte); ok {
		*b = (*b)[:0]
		return b
	}
	return new([]byte)
}

func (w *lazyWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.waiting != nil && len(*w.waiting) >= maxLazy && w.err == nil {
		w.changed.Wait()
	}
	if w.err != nil {
		return 0, w.err
	}
	if w.waiting == nil {
		w.waiting = spareBytes(w.spare)
	}
	*w.waiting = append(*w.waiting, p...)
	if !w.sending {
		w.sending = true
		go w.send()
	}
	return len(p), nil
}

// send ends when nothing waits.
func (w *lazyWriter) send() {
	for {
		runtime.Gosched() // frames that are about to be written get into this batch
		w.mu.Lock()
		batch := w.waiting
		w.waiting = nil
		w.sending = batch != nil && w.err == nil
		more := w.sending
		w.changed.Broadcast()
		w.mu.Unlock()
		if !more {
			return
		}
		err := w.write(*batch)
		w.spare.Put(batch)
		if err != nil {
			_ = w.socket.Close()
			w.mu.Lock()
			w.err = err
			w.mu.Unlock()
		}
	}
}

// write goes on for as long as the client takes anything at all.
func (w *lazyWriter) write(b []byte) error {
	for {
		_ = w.socket.SetWriteDeadline(time.Now().Add(w.stall))
		n, err := w.socket.Write(b)
		if err == nil || n == 0 {
			return err
		}
		b = b[n:]
	}
}

func (w *lazyWriter) finish() {
	defer time.AfterFunc(lastWrite, func() { _ = w.socket.Close() }).Stop()
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.sending {
		w.changed.Wait()
	}
}
