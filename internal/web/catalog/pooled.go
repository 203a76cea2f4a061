package catalog

import (
	"bytes"
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/eviction"
)

// pooledBody is the buffer in which an object's inline body lies. Most new objects serve one response and
// are not kept. Their memory then goes back to the pool, and costs the collector nothing.
type pooledBody struct {
	buffer *buffer.Buffer
	// shared says that a catalog has the object, so the buffer is left to the collector.
	shared atomic.Bool
}

// Borrow takes over a reference to the buffer that holds the inline body. Call it before the object is shared.
func (o *Object) Borrow(b *buffer.Buffer) { o.pooled.buffer = b }

// Close ends the use of an object. Unless a catalog has that, it loses a borrowed body, so no later use can
// send another's bytes. Whatever holds an object beyond the request that got it takes a Clone.
func (o *Object) Close() {
	if o.ownsBuffer() && !o.pooled.shared.Swap(true) {
		o.Inline = nil
		o.pooled.buffer.Release()
	}
}

func (o *Object) ownsBuffer() bool {
	return o != nil && o.pooled.buffer != nil && !o.pooled.shared.Load()
}

// Clone returns an object that outlasts o's Close. That is o itself, if Close takes nothing from it.
func (o *Object) Clone() *Object {
	if !o.ownsBuffer() {
		return o
	}
	m := *o.Manifest
	m.Inline = bytes.Clone(m.Inline)
	clone := NewObject(&m)
	clone.Claim = o.Claim
	return clone
}

// WithClaim returns the object with a claim. That is a copy, unless nobody else can have the object.
func (o *Object) WithClaim(claim eviction.Claim) *Object {
	if !o.ownsBuffer() {
		o = NewObject(o.Manifest)
	}
	o.Claim = claim
	return o
}

// bodyCost is the memory that the inline body holds on to.
func (o *Object) bodyCost() int {
	if o.pooled.buffer != nil {
		return cap(o.pooled.buffer.B)
	}
	return cap(o.Inline)
}
