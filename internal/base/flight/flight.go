// Package flight lets concurrent callers share one call.
package flight

import (
	"context"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
)

const (
	// MaxOrphans bounds the calls of one group that go on without a caller.
	MaxOrphans = 1024
	// orphanTimeout is how long such a call may go on.
	orphanTimeout = 2 * time.Minute
)

// Group holds the calls in progress. The zero value is ready to use.
type Group[K comparable, V any] struct {
	// Lifetime, if not nil, lets calls go on until it ends when all their callers
	// have left. Otherwise a slow answer would never come, however often it was asked for.
	Lifetime context.Context //nolint:containedctx // the owner's lifetime
	// ForFollowers, if not nil, turns the leader's value into that of all others.
	ForFollowers func(V) V

	mu      sync.Mutex
	calls   map[K]*call[V]
	orphans int
}

type call[V any] struct {
	waiters int
	shared  halt.Context
	done    chan struct{} // made by the first follower
	// adopted is set while the call has no caller, and ends its time limit.
	adopted func()
	value   V
	err     error
}

// Do runs fn in the goroutine of the first caller, the leader, and gives its
// result to all who ask for key meanwhile. The context of fn ends when fn
// returns, or when every caller's has and the call may not go on without them.
func (g *Group[K, V]) Do(
	ctx context.Context, key K, fn func(context.Context) (V, error),
) (value V, leader bool, err error) {
	g.mu.Lock()
	c := g.calls[key]
	if c != nil {
		g.join(c)
		g.mu.Unlock()
		select {
		case <-c.done:
			return c.value, false, c.err
		case <-ctx.Done():
			g.leave(key, c)
			return value, false, context.Cause(ctx)
		}
	}
	c = &call[V]{waiters: 1}
	defer c.shared.Cancel()
	if g.calls == nil {
		g.calls = make(map[K]*call[V])
	}
	g.calls[key] = c
	g.mu.Unlock()
	defer halt.After(ctx, func() { g.leave(key, c) })()
	value, err = fn(&c.shared)
	c.value, c.err = value, err
	g.finish(key, c)
	return value, true, err
}

func (g *Group[K, V]) join(c *call[V]) {
	c.waiters++
	if c.done == nil {
		c.done = make(chan struct{})
	}
	g.adopt(c)
}

func (g *Group[K, V]) adopt(c *call[V]) {
	if c.adopted != nil {
		c.adopted()
		c.adopted = nil
		g.orphans--
	}
}

func (g *Group[K, V]) finish(key K, c *call[V]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.adopt(c)
	if g.calls[key] == c {
		delete(g.calls, key)
	}
	if c.done != nil && g.ForFollowers != nil {
		c.value = g.ForFollowers(c.value)
	}
	if c.done != nil {
		close(c.done)
	}
}

func (g *Group[K, V]) leave(key K, c *call[V]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	c.waiters--
	if c.waiters > 0 || g.calls[key] != c {
		return
	}
	if g.Lifetime == nil || g.orphans == MaxOrphans {
		delete(g.calls, key)
		c.shared.Cancel()
		return
	}
	g.orphans++
	limit, release := context.WithTimeout(g.Lifetime, orphanTimeout)
	stop := context.AfterFunc(limit, c.shared.Cancel)
	c.adopted = func() {
		stop()
		release()
	}
}
