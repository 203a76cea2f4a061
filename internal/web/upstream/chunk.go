package upstream

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// A chunk may resume so often in all, and so often in a row without progress.
const (
	maxResumes   = 4096
	maxFruitless = 2
)

// pendingChunk is a chunk that is being cut.
type pendingChunk = blob.Pending[struct{}]

// Chunk is a chunk, complete or arriving.
type Chunk struct {
	*blob.Blob
	Source transport.Source
	// Close must be called once.
	Close func()
}

// Stored returns a chunk that needs no request to the origin, or nil. The caller must release it.
func (f *Fetcher) Stored(id manifest.ID) (*blob.Blob, transport.Source) {
	if b := f.handover.Get(id); b != nil {
		defer b.Release()
		return withExpiry(b, time.Time{}), transport.FromOrigin // or every router would drop it as soon as this node
	}
	return f.Catalog.Chunks.Get(id), transport.FromEgress
}

// Delivered says that a chunk has gone to someone who may keep it. Until then it is held for a while, since
// the reader that it was cut for may have left.
func (f *Fetcher) Delivered(id manifest.ID) { f.handover.Delete(id) }

// AtHand returns a chunk that is stored or being cut, and so costs the origin nothing more.
func (f *Fetcher) AtHand(id manifest.ID) (Chunk, bool) {
	if p := f.pending.Follow(id); p != nil {
		return Chunk{p.Blob, transport.FromOrigin, p.Leave}, true
	}
	b, source := f.Stored(id)
	return Chunk{b, source, b.Release}, b != nil
}

// Chunk returns the chunk that a ticket names.
func (f *Fetcher) Chunk(t *message.Ticket) Chunk {
	id := t.Manifest.ChunkID(t.Index)
	if b, source := f.Stored(id); b != nil {
		return Chunk{b, source, b.Release}
	}
	v := f.use(t.Manifest, func() (*catalog.Object, *manifest.ID) {
		o, slot := f.Catalog.Lookup(t.Manifest.URL, manifest.URLID(t.Manifest.URL), t.Request.Header)
		if o != nil && o.Version == t.Manifest.Version {
			return o, &slot
		}
		return catalog.NewObject(t.Manifest), nil
	})
	defer v.leave()
	v.mu.Lock()
	for i, d := range t.Digests {
		if t.Manifest.KeyedDigests == v.object.KeyedDigests {
			v.digests[t.Index+1-int64(len(t.Digests)-i)] = d
		}
	}
	v.mu.Unlock()
	p := v.join(t.Index, t.Request, true)
	return Chunk{p.Blob, transport.FromOrigin, p.Leave}
}

// join returns the pending fill of a chunk, and starts it if there is none.
func (v *fill) join(index int64, req *message.Request, wanted bool) *pendingChunk {
	id := v.object.ChunkID(index)
	p, leader := v.fetcher.pending.Join(id, struct{}{}, nil)
	if leader {
		v.mu.Lock()
		v.users++
		v.mu.Unlock()
		v.fetcher.tasks.Go(func(context.Context) {
			defer v.leave()
			err := v.run(p, id, index, req, wanted)
			if errors.Is(err, message.ErrChanged) {
				v.noteChange()
			}
			p.Done(err)
			v.changed.Fire()
		})
	}
	return p
}

// advance has the chunk under a cursor cut, though nobody may have asked for it.
func (v *fill) advance(index int64, req *message.Request) {
	p := v.join(index, req, false)
	v.fetcher.tasks.Go(func(ctx context.Context) {
		_ = p.Wait(ctx) // whoever wants the chunk sees the error
		p.Leave()
	})
}

func (v *fill) run(p *pendingChunk, id manifest.ID, index int64, req *message.Request, wanted bool) error {
	// The fill before this one may have ended since the caller looked. One that nobody wants has a cursor to move.
	if wanted || !v.cursorAt(index) {
		if b, source := v.fetcher.Stored(id); b != nil {
			defer b.Release()
			p.Start(blob.Meta{Source: source, Claim: b.State().Claim})
			p.Share(b.State().Segments)
			return nil
		}
	}
	w := &chunkWriter{
		pending: p,
		hash:    newDigester(v.object.Manifest),
		pack:    v.fetcher.Pack(id, !v.object.Header.Has("Content-Encoding")),
	}
	w.claim.Quota = v.object.Rules.Quota
	c, err := v.acquire(p.Context, index, req)
	if errors.Is(err, io.EOF) { // past the end of a body whose length was not known
		w.write(nil, true)
		return nil
	}
	if err != nil {
		return err
	}
	// Others may be waiting for the bytes behind these, so the chunk is cut to
	// its end even if its own readers leave.
	p.Stay()
	defer p.Leave()
	if err := v.cut(c, w, index, req); err != nil {
		v.fetcher.node.Log.Debug().Stringer("request", &req.ID).Err(err).Msg("a fill failed")
		return err
	}
	v.fetcher.keep(id, p.Blob)
	return nil
}

// keep offers a new chunk to the cache, and holds it until it has been delivered.
func (f *Fetcher) keep(id manifest.ID, b *blob.Blob) {
	f.Catalog.Chunks.Put(id, b)
	brief := withExpiry(b, time.Now().Add(handoverFor))
	defer brief.Release()
	f.handover.Put(id, brief)
}

// withExpiry returns a complete blob that shares the segments of b.
func withExpiry(b *blob.Blob, expires time.Time) *blob.Blob {
	state, copied := b.State(), blob.New()
	copied.Start(blob.Meta{Expires: expires, Transient: state.Transient, Claim: state.Claim})
	copied.Share(state.Segments)
	copied.Finish()
	return copied
}

// cut reads one chunk from a cursor, resumes if that breaks, and releases it.
func (v *fill) cut(c *cursor, w *chunkWriter, index int64, req *message.Request) (err error) {
	v.mu.Lock()
	start, known := index*v.object.ChunkSize, v.length != manifest.UnknownLength
	want, checked := v.digest(index)
	w.limit = v.object.ChunkSize
	if known {
		w.limit = min(w.limit, v.length-start)
	}
	w.small = index == 0 && v.length <= manifest.MaxInline
	v.mu.Unlock()
	// Bytes that a digest must vouch for are held back until it has.
	w.holding = checked
	began := time.Now()
	c.waited = 0
	defer func() { v.release(c, index, time.Since(began), err) }()
	if !checked && !c.vouched {
		return errors.Join(errUnvouched, c.seek(start+w.limit))
	}
	cutter := &v.fetcher.cutter
	if index == 0 && w.limit == v.object.ChunkSize {
		cutter = &v.fetcher.firstCutter
	}
	for resumes, fruitless := 0, 0; ; resumes++ {
		before := w.size
		err = c.seek(start + w.size)
		if err == nil {
			_, err = cutter.Cut(c, min(w.limit-w.size, c.end-c.at), func(content []byte) {
				w.write(content, w.size+int64(len(content)) == w.limit)
			})
		}
		if !known && errors.Is(err, io.EOF) {
			c.end, err = c.at, nil
			w.write(nil, true)
		}
		if w.ended {
			break
		}
		fruitless++
		if w.size > before {
			fruitless = 0
		}
		resumable := known && (checked || v.object.Policy.StrongValidator() != "")
		if !resumable || fruitless > maxFruitless || resumes == maxResumes {
			return message.Fail(502, message.ResponseIncomplete, "the origin broke off the body").Because(err)
		}
		err = v.resume(c, index, start+w.size, req)
		if err != nil {
			return err
		}
	}
	digest := w.hash.sum()
	if checked && digest != want {
		return message.ErrChanged
	}
	v.note(index, w.size, digest, w.content)
	w.flush()
	return nil
}

// chunkWriter packs content into a pending chunk.
type chunkWriter struct {
	pending     *pendingChunk
	pack        Packer
	claim       eviction.Claim
	hash        *digester
	size, limit int64
	ended       bool
	holding     bool
	held        []blob.Segment
	// content collects a small first chunk for the finished manifest.
	small   bool
	content []byte
}

func (w *chunkWriter) write(content []byte, last bool) {
	w.hash.add(content)
	span := chunker.Span{Offset: w.size, Size: len(content), Last: last}
	w.size, w.ended = span.End(), last
	if w.small && w.size <= manifest.MaxInline {
		w.content = append(w.content, content...)
	}
	// The last segment waits too, so that its reader finds the manifest finished.
	w.held = append(w.held, w.pack(span, content))
	if !w.holding && !last || w.limit == 0 {
		w.flush()
	}
}

func (w *chunkWriter) flush() {
	w.pending.Start(blob.Meta{Transient: w.size == 0, Claim: w.claim})
	for _, s := range w.held {
		w.pending.Append(s)
	}
	w.held = w.held[:0]
}
