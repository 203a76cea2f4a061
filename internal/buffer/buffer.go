// Package buffer pools the memory that segments travel in, and counts
// references to it, so that all readers of a segment share one copy.
package buffer

import (
	"sync"
	"sync/atomic"
)

// Size is the capacity of the largest pooled buffer: one sealed segment.
const Size = 64 << 10

// Smaller buffers are allocated to fit, because caches keep them for long.
const minPooled = 24 << 10

// Pool hands out buffers. The zero value is ready to use.
type Pool struct{ large sync.Pool }

// Buffer is memory with a reference count. A buffer that is never released is
// left to the garbage collector; only releasing one twice does harm.
type Buffer struct {
	B    []byte
	refs atomic.Int32
	pool *Pool
}

// Get returns a buffer of length n with one reference. Its content is undefined.
func (p *Pool) Get(n int) *Buffer {
	var b *Buffer
	if n < minPooled || n > Size {
		b = &Buffer{B: make([]byte, n)}
	} else if b, _ = p.large.Get().(*Buffer); b == nil {
		b = &Buffer{B: make([]byte, Size), pool: p}
	}
	b.B = b.B[:n]
	b.refs.Store(1)
	return b
}

// Retain adds a reference. The caller must hold one. A nil buffer is ignored.
func (b *Buffer) Retain() {
	if b != nil {
		b.refs.Add(1)
	}
}

// Release drops a reference. A nil buffer is ignored.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch refs := b.refs.Add(-1); {
	case refs < 0:
		panic("buffer: released twice")
	case refs == 0 && b.pool != nil:
		b.pool.large.Put(b)
	}
}
