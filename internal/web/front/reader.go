package front

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// The window, in chunks, grows when the client waits for the network and
	// shrinks when the network waits for the client.
	firstWindow = 4
	lastWindow  = 16
	// A client that takes no segment for slowAfter counts as slow, until it has
	// taken fastAfter bytes in a row without such a wait.
	slowAfter = 250 * time.Millisecond
	fastAfter = 4 << 20
	// When memory is short, chunks are pulled in pieces of this size.
	slowPiece = 64 << 10
	leanPiece = 512 << 10
)

var errOverloaded = errors.New("overloaded")

// held is a chunk, or a piece of one, that a response holds on to.
type held struct {
	*blob.Blob
	index  int64
	cost   int64
	cached bool
	leave  func()
}

// reader sends a range of an object through a window of chunks.
type reader struct {
	*call
	object *catalog.Object
	// opening is its first bytes, if they came with the manifest.
	opening []byte
	puller  Puller
	at, end int64
	window  int
	// fluent counts the bytes since the client was last slow.
	fluent int64
	parts  [][]byte
	timer  *time.Timer

	// While the reader waits, and only then, the timer may use it, under mu.
	mu       sync.Mutex
	waitsFor party
	// stall is set while only the bytes that have arrived are paid for.
	stall *stall
	slow  bool
	chunk []held
}

func (r *reader) seek(to httpcache.Range) {
	r.at, r.end = to.Start, to.End
	if to.End == manifest.UnknownLength {
		r.end = math.MaxInt64
	}
	// Several ranges often lie in one chunk.
	if len(r.chunk) > 0 && (r.chunk[0].index != r.at/r.object.ChunkSize || r.chunk[0].cost < r.object.ChunkSize) {
		r.keep(0)
	}
}

// keep lets go of all but the first n chunks.
func (r *reader) keep(n int) {
	for len(r.chunk) > n {
		last := len(r.chunk) - 1
		r.release(r.chunk[last])
		r.chunk = r.chunk[:last]
	}
}

func (r *reader) release(c held) {
	c.Uncharge(&r.gateway.held, c.cost)
	c.leave()
}

// current fills the window as far as the budget allows, and returns its first chunk.
func (r *reader) current() (held, error) {
	size, budget := r.object.ChunkSize, r.gateway.Budget
	window := int64(r.window)
	switch {
	case r.slow:
		window = 1
	case r.object.Length == manifest.UnknownLength:
		window = 2
	}
	first := r.at / size
	for index := first + int64(len(r.chunk)); index < first+window && index <= (r.end-1)/size; index++ {
		used := r.pressure()
		// Slow clients keep to the first half of the budget, and read-ahead
		// leaves the last quarter to those who have nothing yet.
		piece := Piece{Index: index}
		switch {
		case index > first && (used > budget*3/4 || r.chunk[0].cost < size):
			return r.chunk[0], nil
		case r.slow && used > budget/2 || used > budget:
			piece.First, piece.Limit = r.at%size, slowPiece
		case used > budget*7/8:
			piece.First, piece.Limit = r.at%size, leanPiece
		}
		c, err := r.open(piece, used > budget+budget/4 && r.Status == 0)
		if err != nil {
			return held{}, err
		}
		c.Charge(&r.gateway.held, r.tenant(), c.cost)
		r.chunk = append(r.chunk, c)
	}
	return r.chunk[0], nil
}

// open finds a piece in the cache or among the pulls in progress, or starts a pull.
func (r *reader) open(piece Piece, overloaded bool) (held, error) {
	g, id := r.gateway, r.object.ChunkID(piece.Index)
	c := held{index: piece.Index, cost: r.object.ChunkSize}
	c.Blob = r.stored(id, piece)
	if c.Blob != nil {
		c.cached, c.leave = true, c.Release
		return c, nil
	}
	if r.guess != nil && (piece.Limit > 0 || !g.ahead.HasRoom(c.cost)) {
		return c, ahead.ErrNoRoom
	}
	if overloaded {
		return c, message.Fail(503, message.InternalResponse, "the gateway's memory for responses is used up").
			Because(errOverloaded)
	}
	var p *blob.Pending[struct{}]
	leader := true
	if piece.Limit == 0 {
		p, leader = g.pending.Join(id, struct{}{}, nil)
	} else {
		p = g.pending.Alone(struct{}{})
		c.cost = piece.Limit
	}
	c.Blob, c.leave = p.Blob, p.Leave
	if !leader {
		return c, nil
	}
	if r.guess != nil {
		g.ahead.ExpectChunk(r.object, piece.Index, r.guess)
	}
	if r.puller == nil {
		brandNew := r.Source == transport.FromOrigin && r.OriginStatus != 304 &&
			(!r.object.Finished || r.OriginStatus == 200)
		r.puller = g.Source.Chunks(r.object.Manifest, r.forwarded(), brandNew)
	}
	puller := r.puller
	g.tasks.Go(func(context.Context) { p.Done(g.pull(p, puller, id, piece)) })
	return c, nil
}

// stored returns a chunk from the cache or the reserve, or nil.
func (r *reader) stored(id manifest.ID, piece Piece) (b *blob.Blob) {
	g := r.gateway
	if piece.Limit == 0 && r.hasClient() {
		b = g.Catalog.Chunks.Get(id)
	} else {
		b = g.Catalog.InMemory(id) // the disk would read a whole chunk for each piece, and a guess is not to count
	}
	if b == nil {
		b, _ = g.ahead.Find(id, r.req.Purpose)
	}
	return b
}

func (g *Gateway) pull(p *blob.Pending[struct{}], puller Puller, id manifest.ID, piece Piece) error {
	if piece.Limit > 0 {
		return puller.Pull(p.Context, piece, p.Blob)
	}
	defer g.ahead.Drop(id)
	// The pull before this one may have ended since the reader looked.
	b := g.Catalog.InMemory(id)
	if b == nil {
		b, _ = g.ahead.Find(id, message.Guess)
	}
	if b != nil {
		defer b.Release()
		p.Start(blob.Meta{Source: transport.FromIngress})
		p.Share(b.State().Segments)
		return nil
	}
	err := puller.Pull(p.Context, piece, p.Blob)
	if err != nil || g.Edge { // an edge's source keeps chunks in the same catalog
		return err
	}
	if !g.ahead.HoldChunk(id, p.Blob) {
		g.Catalog.Chunks.Put(id, p.Blob)
	}
	return nil
}

// send writes the range.
func (r *reader) send(ctx context.Context) error {
	for r.at < r.end {
		c, err := r.current()
		if err != nil {
			return err
		}
		if !c.State().Ended {
			r.window = min(lastWindow, 2*r.window)
		} else if !c.cached {
			r.window = max(2, r.window-1)
		}
		if err := r.sendFrom(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// sendFrom writes from one chunk, until that or the range ends, or the chunk is let go.
func (r *reader) sendFrom(ctx context.Context, c held) error {
	base := c.index * r.object.ChunkSize
	for seen := 0; r.at < r.end; {
		if state := c.State(); !state.Ended && len(state.Segments) == seen {
			if kept, err := r.awaitSegment(ctx, c, seen); err != nil || !kept {
				return err
			}
		}
		segments, err := c.Next(ctx, seen)
		if errors.Is(err, blob.ErrEnd) {
			r.release(c)
			r.chunk = append(r.chunk[:0], r.chunk[1:]...)
			if r.at < base+r.object.ChunkSize {
				r.keep(0) // that was only a piece
			}
			return nil
		}
		if err != nil {
			return err
		}
		seen += len(segments)
		if last := segments[len(segments)-1]; last.Last {
			if r.object.Length == manifest.UnknownLength && last.End() < r.object.ChunkSize {
				r.end = base + last.End()
			} else if length := r.object.ChunkLength(c.index); length >= 0 && last.End() != length {
				return message.ErrChanged
			}
			_ = c.Wait(ctx) // so that a client who has the whole chunk finds it stored
		}
		if kept, err := r.write(segments, base); err != nil || !kept {
			return err
		}
	}
	return nil
}

// write sends the wanted bytes of some segments, and reports whether the
// reader still holds their chunk.
func (r *reader) write(segments []blob.Segment, base int64) (kept bool, err error) {
	for {
		for len(segments) > 0 && base+segments[0].End() <= r.at {
			segments = segments[1:]
		}
		if len(segments) == 0 || r.at >= r.end {
			return true, nil
		}
		r.parts = r.parts[:0]
		for _, s := range segments {
			if from, to := max(0, r.at-base-s.Offset), min(int64(s.Size), r.end-base-s.Offset); from < to {
				r.parts = append(r.parts, s.Data[from:to])
			}
		}
		n, err := r.responder.Offer(r.parts)
		if n == 0 && err == nil {
			n, kept, err = r.block(segments[0], r.parts[0])
		} else {
			kept = true
		}
		r.at += int64(n)
		r.Bytes += int64(n)
		r.fluent += int64(n)
		if err != nil || !kept {
			return kept, err
		}
		r.slow = r.slow && r.fluent < fastAfter
	}
}
