// Package buffer pools the memory that segments travel in, and counts
// references to it, so that all readers of a segment share one copy.
package buffer

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	// Size is room for one sealed segment.
	Size = 64 << 10
	// Largest is the capacity of the largest pooled buffer.
	Largest = 8 * Size
)

// Caches keep buffers for long, so capacities rise in steps of an eighth of a
// power of two. The smallest are cheap enough to allocate.
const (
	minPooled = 1 << 10
	classes   = 9 * 8
)

// class returns the index and capacity of the buffers for n bytes.
func class(n int) (index, capacity int) {
	shift := bits.Len(uint(n-1)) - 4
	steps := (n-1)>>shift + 1 // 9 to 16
	return (shift-7)*8 + steps - 9, steps << shift
}

// Pool hands out buffers. The zero value is ready to use.
type Pool struct{ free [classes]sync.Pool }

// Buffer is memory with a reference count. A buffer that is never released is
// left to the garbage collector; only releasing one twice does harm.
type Buffer struct {
	B    []byte
	refs atomic.Int32
	pool *sync.Pool
}

// Get returns a buffer of length n with one reference. Its content is undefined.
func (p *Pool) Get(n int) *Buffer {
	var b *Buffer
	if n <= minPooled || n > Largest {
		b = &Buffer{B: make([]byte, n)}
	} else {
		index, capacity := class(n)
		b, _ = p.free[index].Get().(*Buffer)
		if b == nil {
			b = &Buffer{B: make([]byte, capacity), pool: &p.free[index]}
		}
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

// Exclusive reports whether the caller's reference is the only one, so that it may change the content.
func (b *Buffer) Exclusive() bool { return b != nil && b.refs.Load() == 1 }

// Release drops a reference. A nil buffer is ignored.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch refs := b.refs.Add(-1); {
	case refs < 0:
		panic("buffer: released twice")
	case refs == 0 && b.pool != nil:
		b.pool.Put(b)
	}
}
