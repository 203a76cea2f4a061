package logs

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/env"
)

const (
	maxQueued = 8 << 20
	// Lines gather for this long, so that a busy node makes few writes.
	gatherFor = 20 * time.Millisecond
	closeWait = 2 * time.Second
)

// queue keeps a slow reader of the log from slowing requests. When it is full
// it drops lines, and later says how many.
type queue struct {
	out       io.Writer
	due, done chan struct{}

	mu      sync.Mutex
	lines   []byte
	dropped int
	closed  bool
}

func newQueue(out io.Writer) *queue {
	q := &queue{out: out, due: make(chan struct{}, 1), done: make(chan struct{})}
	go q.run()
	return q
}

func (q *queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || len(q.lines) > maxQueued {
		q.dropped++
		return len(line), nil
	}
	if len(q.lines) == 0 {
		env.Signal(q.due)
	}
	q.lines = append(q.lines, line...)
	return len(line), nil
}

func (q *queue) run() {
	defer close(q.done)
	var batch []byte
	for range q.due {
		time.Sleep(gatherFor)
		q.mu.Lock()
		batch, q.lines = q.lines, batch[:0]
		if q.dropped > 0 {
			batch = fmt.Appendf(batch, `{"level":"warn","dropped":%d,"message":"the log is read too slowly"}`+"\n",
				q.dropped)
		}
		q.dropped = 0
		q.mu.Unlock()
		_, _ = q.out.Write(batch) // there is nowhere to report a failure
	}
}

func (q *queue) close() {
	q.mu.Lock()
	if !q.closed {
		q.closed = true
		close(q.due)
	}
	q.mu.Unlock()
	select {
	case <-q.done:
	case <-time.After(closeWait):
	}
}
