// Package halt is a context for the parts of one request. It has no parent and
// no deadline, so it can lie inside its owner, and the first hooks on it need no
// memory. One of package context allocates a channel and a map for them.
package halt

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Context ends when Cancel is called. The zero value is ready, and must not be copied.
type Context struct {
	ended atomic.Bool

	mu    sync.Mutex
	done  chan struct{}
	hooks []func()
	room  [2]func()
}

// Deadline implements context.Context.
func (*Context) Deadline() (at time.Time, set bool) { return at, false }

// Value implements context.Context.
func (*Context) Value(any) any { return nil }

// Err implements context.Context.
func (c *Context) Err() error {
	if c.ended.Load() {
		return context.Canceled
	}
	return nil
}

// Done implements context.Context.
func (c *Context) Done() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.done == nil {
		c.done = make(chan struct{})
		if c.ended.Load() {
			close(c.done)
		}
	}
	return c.done
}

// Cancel ends the context, and starts its hooks.
func (c *Context) Cancel() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended.Swap(true) {
		return
	}
	if c.done != nil {
		close(c.done)
	}
	for _, hook := range c.hooks {
		if hook != nil {
			go hook()
		}
	}
	clear(c.hooks)
}

// AfterFunc is context.AfterFunc. Package context uses it for the contexts that derive from this one.
func (c *Context) AfterFunc(hook func()) (stop func() bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended.Load() {
		go hook()
		return func() bool { return false }
	}
	if c.hooks == nil {
		c.hooks = c.room[:0]
	}
	place := slices.IndexFunc(c.hooks, func(other func()) bool { return other == nil })
	if place < 0 {
		place = len(c.hooks)
		c.hooks = append(c.hooks, nil)
	}
	c.hooks[place] = hook
	return func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		if place < 0 || c.ended.Load() {
			return false
		}
		c.hooks[place] = nil
		place = -1 // another hook may take it
		return true
	}
}

// After is context.AfterFunc, at less cost if ctx is of this package.
func After(ctx context.Context, hook func()) (stop func() bool) {
	if own, ok := ctx.(*Context); ok {
		return own.AfterFunc(hook)
	}
	return context.AfterFunc(ctx, hook)
}
