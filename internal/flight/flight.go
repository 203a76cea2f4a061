// Package flight lets concurrent callers share one call.
package flight

import (
	"context"
	"sync"
)

// Group holds the calls in progress. The zero value is ready to use.
type Group[K comparable, V any] struct {
	mu    sync.Mutex
	calls map[K]*call[V]
}

type call[V any] struct {
	waiters int
	cancel  context.CancelFunc
	done    chan struct{} // made by the first follower
	value   V
	err     error
}

// Do runs fn in the goroutine of the first caller, the leader, and gives its
// result to all who ask for key meanwhile. The context of fn ends when every
// caller's has, or when fn returns.
func (g *Group[K, V]) Do(ctx context.Context, key K, fn func(context.Context) (V, error)) (value V, leader bool, err error) {
	g.mu.Lock()
	c := g.calls[key]
	if c != nil {
		if c.waiters++; c.done == nil {
			c.done = make(chan struct{})
		}
		g.mu.Unlock()
		select {
		case <-c.done:
			return c.value, false, c.err
		case <-ctx.Done():
			g.leave(key, c)
			return value, false, context.Cause(ctx)
		}
	}
	shared, cancel := context.WithCancel(context.Background())
	defer cancel()
	c = &call[V]{waiters: 1, cancel: cancel}
	if g.calls == nil {
		g.calls = make(map[K]*call[V])
	}
	g.calls[key] = c
	g.mu.Unlock()

	defer context.AfterFunc(ctx, func() { g.leave(key, c) })()
	c.value, c.err = fn(shared)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.calls[key] == c {
		delete(g.calls, key)
	}
	if c.done != nil {
		close(c.done)
	}
	return c.value, true, c.err
}

func (g *Group[K, V]) leave(key K, c *call[V]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.waiters--; c.waiters == 0 && g.calls[key] == c {
		delete(g.calls, key)
		c.cancel()
	}
}
