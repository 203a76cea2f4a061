package catalog

import (
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/eviction"
)

// loan is the pooled memory in which an object's inline body lies. Most new objects serve one response and
// are not kept. Their memory then goes back to the pool, and costs the collector nothing.
type loan struct {
	buffer *buffer.Buffer
	pinned atomic.Bool
}

// Borrow takes over a reference to the buffer that holds the inline body. Call it before the object is shared.
func (o *Object) Borrow(b *buffer.Buffer) { o.loan.buffer = b }

// Pin leaves the body to the collector. Whatever holds an object beyond the request that got it must call Pin.
func (o *Object) Pin() {
	if o != nil {
		o.loan.pinned.Store(true)
	}
}

// Return ends the use of an object. Unless it is pinned, it loses a borrowed body, so no later use can
// send another's bytes.
func (o *Object) Return() {
	if o == nil || o.loan.buffer == nil || o.loan.pinned.Load() || o.loan.pinned.Swap(true) {
		return
	}
	o.Inline = nil
	o.loan.buffer.Release()
}

// WithClaim returns the object with a claim. That is a copy, unless nobody else can have the object.
func (o *Object) WithClaim(claim eviction.Claim) *Object {
	if o.loan.buffer == nil || o.loan.pinned.Load() {
		o = NewObject(o.Manifest)
	}
	o.Claim = claim
	return o
}

// bodyCost is the memory that the inline body holds on to.
func (o *Object) bodyCost() int {
	if o.loan.buffer != nil {
		return cap(o.loan.buffer.B)
	}
	return cap(o.Inline)
}
