package ingress

import (
	"errors"
	"fmt"
	"slices"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// openSegment receives and verifies a segment. That happens in place, unless a store shares the memory.
func (g *Ingress) openSegment(up transport.Stream, opener *chunker.Opener) (blob.Segment, error) {
	f, err := up.Receive()
	if err != nil {
		return blob.Segment{}, err
	}
	if f.Type != transport.FrameSegment {
		return blob.Segment{}, transport.Unexpected(f)
	}
	s := blob.Segment{Buffer: f.Buffer}
	room := func(size int) []byte {
		s.Buffer = g.node.Buffers.Get(size)
		return s.Buffer.B[:0]
	}
	if f.Buffer.Exclusive() {
		s.Data, s.Span, err = opener.OpenInPlace(f.Payload, room)
	} else if s.Span, err = chunker.Inspect(f.Payload); err == nil {
		s.Data, s.Span, err = opener.Open(room(s.Size), f.Payload)
	}
	if s.Buffer != f.Buffer {
		f.Buffer.Release()
	}
	if err != nil {
		s.Buffer.Release()
		return blob.Segment{}, err
	}
	return s, nil
}

// openManifest receives the manifest of a URL. Its inline body stays where it was opened.
func (g *Ingress) openManifest(up transport.Stream, url string) (*manifest.Manifest, *buffer.Buffer, error) {
	opener := g.codec.Opener(chunker.ForManifest, manifest.URLID(url), 0)
	whole, err := g.openSegment(up, opener)
	for err == nil && !whole.Last && len(whole.Data) <= manifest.MaxEncoded {
		var next blob.Segment
		next, err = g.openSegment(up, opener)
		joined := slices.Concat(whole.Data, next.Data)
		whole.Buffer.Release()
		next.Buffer.Release()
		whole = blob.Segment{Span: next.Span, Data: joined}
	}
	if err != nil {
		return nil, nil, err
	}
	m, err := manifest.View(whole.Data)
	if err != nil || m.URL != url {
		return nil, nil, errors.Join(fmt.Errorf("%w: not the manifest of this URL", chunker.ErrBadSegment), err)
	}
	if len(m.Inline) == 0 {
		whole.Buffer.Release()
		return m, nil, nil
	}
	return m, whole.Buffer, nil
}
