package egress

import (
	"os"
	"runtime"
	"time"

	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/idle"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/upstream"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// While the cores are busy, only so many bytes of text a second are compressed, after a burst.
const (
	busyRate  = 4 << 20
	busyBurst = 32 << 20
)

// compression decides whether text is worth compressing now. Where a link or an origin is the bottleneck, the
// cores have time for it. Where they are the bottleneck, most of it is stored as it came.
type compression struct {
	cores  *idle.Meter
	budget *rate.Limiter
}

func newCompression() compression {
	return compression{
		cores:  idle.NewMeter(os.DirFS("/"), runtime.GOMAXPROCS(0), time.Now()),
		budget: rate.NewLimiter(busyRate, busyBurst),
	}
}

func (c *compression) affords(size int) bool {
	now := time.Now()
	return !c.cores.Busy(now) || c.budget.AllowN(now, size)
}

func (e *Egress) pack(id manifest.ID, compress bool) upstream.Packer {
	return e.packer(e.codec.Sealer(chunker.ForChunk, id, compress))
}

func (e *Egress) packer(sealer *chunker.Sealer) upstream.Packer {
	sealer.CompressIf(e.compression.affords)
	return func(span chunker.Span, content []byte) blob.Segment {
		b := e.node.Buffers.Get(len(content) + chunker.Overhead)
		data := sealer.Seal(b.B[:0], content, span.Last)
		if len(data) < cap(data)/2 { // compressed: don't hold on to the large buffer
			large := b
			b = e.node.Buffers.Get(len(data))
			data = b.B[:copy(b.B, data)]
			large.Release()
		}
		return blob.Segment{Span: span, Data: data, Buffer: b}
	}
}

func (e *Egress) sealManifest(o *catalog.Object, source transport.Source) *blob.Blob {
	now := time.Now()
	keep := o.Policy.Useful() - o.Age(now)
	meta := blob.Meta{Source: source, Transient: keep <= 0 || o.Provisional(), Stamp: o.Stamp()}
	meta.Claim.Quota = o.Rules.Quota
	meta.StaleAt = now.Add(o.Policy.Servable() - o.Age(now))
	if keep > 0 {
		meta.Expires = now.Add(keep)
	}
	if !o.IsInline() {
		meta.FirstChunk = o.ChunkID(0)
	}
	b := blob.New()
	b.Start(meta)
	const usualHead = 2 << 10 // a manifest with more outgrows its buffer, and is allocated
	scratch := e.node.Buffers.Get(usualHead + len(o.Inline))
	defer scratch.Release()
	compress := len(o.Inline) > 0 && !o.Header.Has("Content-Encoding")
	pack := e.packer(e.codec.Sealer(chunker.ForManifest, manifest.URLID(o.URL), compress))
	b.FinishWith(o.Append(scratch.B[:0]), pack)
	return b
}
