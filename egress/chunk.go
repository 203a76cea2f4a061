package egress

import (
	"errors"
	"io"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/internal/web/upstream"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// receiptWait is how long the stream of a chunk stays open for its asker to end it.
const receiptWait = 30 * time.Second

func (e *Egress) chunk(in *transport.Interest, down transport.Stream, q *sealed.Query) {
	if q.Stale == nil || q.Stale.ChunkID(q.Index) != in.ID || int64(len(q.Digests)) > q.Index+1 {
		e.mesh.Refuse(down, transport.NackMalformed)
		return
	}
	if in.Suspect {
		e.dropIfBad(in.ID)
	}
	ticket := &message.Ticket{Manifest: q.Stale, Index: q.Index, Digests: q.Digests, Request: q.Request}
	e.sendChunk(in, down, e.fetcher.Chunk(ticket), q.Request)
}

// chunkOfCopy answers a home that has sent a manifest, and lacks its first chunk.
func (e *Egress) chunkOfCopy(in *transport.Interest, down transport.Stream, q *sealed.Query) {
	if q.Op != sealed.OpManifest || q.Offered == nil || q.Offered.ChunkID(0) != in.ID {
		e.mesh.Refuse(down, transport.NackMalformed)
		return
	}
	header := q.Request.Header
	directives := httpcache.RequestDirectives(header)
	verdict := e.fetcher.Catalog.Judge(catalog.NewObject(q.Offered), header, &directives, time.Now())
	wanted := q.Request.Method == "GET" && httpcache.Matches(header, q.Offered)
	if !wanted || verdict < httpcache.Revalidating { // the ingress will turn that manifest down
		e.mesh.Refuse(down, transport.NackNotFound)
		return
	}
	e.sendChunk(in, down, e.fetcher.Chunk(message.NewTicket(q.Offered, 0, q.Request)), q.Request)
}

// needsFirstChunk reports whether the network is likely to lack the first chunk of an answer.
func needsFirstChunk(q *message.Query, answer message.Answer) bool {
	o := answer.Object
	for _, known := range []*manifest.Manifest{q.Stale, q.Offered} {
		if known != nil && known.Version == o.Version {
			return false
		}
	}
	// A manifest that the origin has just finished without a body shares chunks that exist already.
	reused := answer.OriginStatus == 304 || answer.OriginStatus == 206 && o.Finished
	return !o.IsInline() && !reused && q.Request.Method == "GET"
}

func (e *Egress) sendChunk(in *transport.Interest, down transport.Stream, c upstream.Chunk, req *message.Request) {
	defer c.Close()
	p := strategy.PacketOf(in)
	e.strategies.Serve(p)
	e.mesh.Answer(in, down, c.Blob, transport.Head{Source: c.Source, Fields: p.Encode()}, func(err error) error {
		if errors.Is(err, message.ErrChanged) {
			return transport.NackChanged
		}
		if down.Context().Err() == nil {
			e.noisy.WithLevel(req.Purpose.Level()).
				Stringer("request", &in.RequestID).
				Str("host", req.Host).
				Err(err).
				Msg("can't fill a chunk")
		}
		return transport.NackOrigin
	})
	// Bytes that were sent may have crossed an abort. Only who has read them all closes the stream.
	defer time.AfterFunc(receiptWait, down.Abort).Stop()
	if _, err := down.Receive(); in.Limit == 0 && errors.Is(err, io.EOF) {
		e.fetcher.Delivered(in.ID)
	}
}

// dropIfBad drops a stored chunk that is damaged, or sealed with a key that has gone.
func (e *Egress) dropIfBad(id manifest.ID) {
	b := e.fetcher.Catalog.Chunks.Get(id)
	if b == nil {
		return
	}
	defer b.Release()
	opener := e.codec.Opener(chunker.ForChunk, id, 0)
	scratch := make([]byte, 0, chunker.MaxSegment)
	for _, s := range b.State().Segments {
		if _, _, err := opener.Open(scratch, s.Data); err != nil {
			e.fetcher.Catalog.Chunks.Delete(id)
			return
		}
	}
}

// storageIn is a typical router's storage, as one routing table has it.
type storageIn struct {
	table *routing.Table
	bytes int64
}

func (e *Egress) typicalStorage() int64 {
	table := e.mesh.Table()
	if known := e.storage.Load(); known != nil && known.table == table {
		return known.bytes
	}
	bytes := strategy.PoolOf(table.Members("")).TypicalStorage()
	e.storage.Store(&storageIn{table, bytes})
	return bytes
}
