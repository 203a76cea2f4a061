package env

import (
	"context"
	"sync"
)

// Signal wakes the one goroutine that waits on a channel with room for one, and never blocks.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Tasks owns goroutines: Close stops them and waits for them.
type Tasks struct {
	ctx    context.Context //nolint:containedctx // the owner's lifetime
	cancel context.CancelFunc
	mu     sync.RWMutex
	closed bool
	wg     sync.WaitGroup
}

// NewTasks returns an owner without goroutines.
func NewTasks() *Tasks {
	t := new(Tasks)
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// Context ends when Close is called.
func (t *Tasks) Context() context.Context { return t.ctx }

// Go runs task in a goroutine. After Close the task still runs, with an ended
// context, so that it can release what it was given.
func (t *Tasks) Go(task func(ctx context.Context)) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		go task(t.ctx)
		return
	}
	t.wg.Go(func() { task(t.ctx) })
}

// Close ends the context and waits for the tasks.
func (t *Tasks) Close() {
	t.cancel()
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.wg.Wait()
}

// Event wakes all who wait for the next change of some state. Get the channel
// before looking at the state, and no change is missed.
type Event struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Fire closes.
func (e *Event) Next() <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.next == nil {
		e.next = make(chan struct{})
	}
	return e.next
}

// Fire wakes all waiters.
func (e *Event) Fire() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.next != nil {
		close(e.next)
		e.next = nil
	}
}

// Await waits until done reports true, looking again after each Fire.
func (e *Event) Await(ctx context.Context, done func() bool) error {
	for {
		next := e.Next()
		if done() {
			return nil
		}
		select {
		case <-next:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
