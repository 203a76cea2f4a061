// Package blob holds a chunk or manifest as a list of segments that one writer
// fills while any number of readers follow. It never looks inside a segment.
package blob

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Memory that is not in a segment's buffer, for the caches' accounts.
const (
	blobOverhead    = 384
	segmentOverhead = 128
)

// ErrEnd is what Next returns at the end of a complete blob. It is not io.EOF,
// so that a fill which failed with that error can never look complete.
var ErrEnd = errors.New("end of blob")

// Segment is a piece of a blob, sealed or plain.
type Segment struct {
	chunker.Span
	Data   []byte
	Buffer *buffer.Buffer // holds Data, if not nil
}

// Frame returns the frame that carries a sealed segment.
func (s Segment) Frame() transport.Frame {
	return transport.Frame{Type: transport.FrameSegment, Payload: s.Data, Buffer: s.Buffer}
}

// Meta is what is known of a blob without opening it.
type Meta struct {
	Source transport.Source
	// Expires is when a store must drop the blob. Zero means never.
	Expires time.Time
	// Transient blobs are kept by no store.
	Transient bool
	// Stamp orders two copies of a manifest: the higher is newer.
	Stamp uint64
	// StaleAt is when a manifest needs revalidation. Zero means that it is not known.
	StaleAt time.Time
	// FirstChunk is the ID of a manifest's first chunk, if it has chunks.
	FirstChunk manifest.ID
	// Claim is this node's case for keeping the blob.
	Claim eviction.Claim
}

// Blob is a reference-counted list of segments.
type Blob struct {
	refs atomic.Int32

	mu       sync.Mutex
	charges  int
	payer    fair.Tenant
	meta     Meta
	started  bool
	segments []Segment
	// first is where the segments start out.
	first   [1]Segment
	cost    int64
	err     error // ErrEnd once complete
	changed chan struct{}
}

// New returns an empty blob with one reference.
func New() *Blob {
	b := &Blob{cost: blobOverhead}
	b.segments = b.first[:0]
	b.refs.Store(1)
	return b
}

// Of returns a complete blob that holds data as its one segment.
func Of(meta Meta, data []byte) *Blob {
	b := New()
	b.Start(meta)
	b.Append(Segment{Span: chunker.Span{Size: len(data), Last: true}, Data: data})
	b.Finish()
	return b
}

// Retain adds a reference, unless the last one is gone already.
func (b *Blob) Retain() bool {
	for {
		refs := b.refs.Load()
		if refs == 0 {
			return false
		}
		if b.refs.CompareAndSwap(refs, refs+1) {
			return true
		}
	}
}

// Release drops a reference. The last one frees the segments.
func (b *Blob) Release() {
	switch refs := b.refs.Add(-1); {
	case refs < 0:
		panic("blob: released twice")
	case refs == 0:
		for _, s := range b.segments {
			s.Buffer.Release()
		}
	}
}

// Charge has a tenant pay for the blob, unless it is paid for already.
func (b *Blob) Charge(memory *fair.Shares, tenant fair.Tenant, cost int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.charges++
	if b.charges == 1 {
		b.payer = tenant
		memory.Add(tenant, cost)
	}
}

// Uncharge undoes Charge, and reports whether that user was the last.
func (b *Blob) Uncharge(memory *fair.Shares, cost int64) (last bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.charges--
	if b.charges == 0 {
		memory.Add(b.payer, -cost)
	}
	return b.charges == 0
}

// Start publishes the blob's meta. Only the first call counts.
func (b *Blob) Start(meta Meta) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.started {
		b.meta, b.started = meta, true
		b.wake()
	}
}

// Append adds a segment, and takes over the caller's reference to its buffer.
func (b *Blob) Append(s Segment) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.segments = append(b.segments, s)
	b.cost += segmentOverhead + int64(cap(s.Data))
	b.wake()
}

// Share appends segments of another blob, without copying them.
func (b *Blob) Share(segments []Segment) {
	for _, s := range segments {
		s.Buffer.Retain()
		b.Append(s)
	}
}

// FinishWith cuts content, which is not empty, into the segments of an empty blob, and finishes that.
func (b *Blob) FinishWith(content []byte, pack func(chunker.Span, []byte) Segment) {
	var span chunker.Span
	for piece := range slices.Chunk(content, chunker.MaxSegment) {
		span = chunker.Span{Offset: span.End(), Size: len(piece)}
		span.Last = span.End() == int64(len(content))
		b.Append(pack(span, piece))
	}
	b.Finish()
}

// Finish marks the blob as complete.
func (b *Blob) Finish() { b.Fail(ErrEnd) }

// Fail ends the blob with an error, unless it has ended. Readers get the
// segments that arrived, and then the error.
func (b *Blob) Fail(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		b.err = err
		b.wake()
	}
}

func (b *Blob) wake() {
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

// await returns with the lock held once ready is true or the blob has ended.
func (b *Blob) await(ctx context.Context, ready func() bool) error {
	b.mu.Lock()
	for !ready() && b.err == nil {
		if b.changed == nil {
			b.changed = make(chan struct{})
		}
		changed := b.changed
		b.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		b.mu.Lock()
	}
	return nil
}

// Head waits for the blob's meta.
func (b *Blob) Head(ctx context.Context) (Meta, error) {
	if err := b.await(ctx, func() bool { return b.started }); err != nil {
		return Meta{}, err
	}
	defer b.mu.Unlock()
	if !b.started {
		return Meta{}, b.err
	}
	return b.meta, nil
}

// Next waits for segments after the first seen ones. At the end of a complete
// blob it returns ErrEnd. The result is valid while the caller holds a reference.
func (b *Blob) Next(ctx context.Context, seen int) ([]Segment, error) {
	if err := b.await(ctx, func() bool { return len(b.segments) > seen }); err != nil {
		return nil, err
	}
	defer b.mu.Unlock()
	if len(b.segments) > seen {
		return b.segments[seen:len(b.segments):len(b.segments)], nil
	}
	return nil, b.err
}

// Wait waits for the blob to end, and returns nil if it is complete.
func (b *Blob) Wait(ctx context.Context) error {
	if err := b.await(ctx, func() bool { return false }); err != nil {
		return err
	}
	defer b.mu.Unlock()
	if errors.Is(b.err, ErrEnd) {
		return nil
	}
	return b.err
}

// State is a blob at one moment.
type State struct {
	Meta
	Started, Ended bool
	Segments       []Segment
	Cost           int64 // bytes of memory
}

// State returns what has arrived so far, without waiting.
func (b *Blob) State() State {
	b.mu.Lock()
	defer b.mu.Unlock()
	return State{b.meta, b.started, b.err != nil, b.segments[:len(b.segments):len(b.segments)], b.cost}
}

// Expired reports whether a store must drop a blob with this meta.
func (m Meta) Expired() bool { return !m.Expires.IsZero() && time.Now().After(m.Expires) }
