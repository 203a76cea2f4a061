package upstream

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/web/message"
)

type countedBody struct {
	io.ReadCloser
	fetcher *Fetcher
	req     *message.Request
	site    *traffic.Meter
	read    atomic.Int64
	closed  atomic.Bool
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.fetcher.received.Add(float64(n))
	b.site.Fetched(n)
	b.read.Add(int64(n))
	return n, err
}

func (b *countedBody) Close() error {
	if !b.closed.Swap(true) && !b.fetcher.Relays {
		b.fetcher.node.Traffic.Costs.Add(b.req.Host, b.req.Target, b.read.Load())
	}
	return b.ReadCloser.Close()
}

// cursor is an open response, positioned in its object. Chunk fills take turns
// on it. Its fields belong to the fill that holds it, and else to its object's lock.
type cursor struct {
	body io.ReadCloser
	// at is the offset of the next byte, and end that of the response's end.
	at, end int64
	// vouched says that the bytes are known to be of the manifest's version.
	vouched bool
	stall   time.Duration
	// waited is the time spent waiting for the origin in the current chunk.
	waited time.Duration

	// first is the response that the manifest was made from. An own one serves
	// a single chunk, and is not listed.
	first, own bool
	// An irreplaceable response stays open when it is outrun, since the origin may not allow another.
	irreplaceable bool

	// These always belong to the object's lock.
	next   int64 // index of the chunk that is next, or being cut
	reach  int64 // end, as far as others know it
	busy   bool
	slow   int  // chunks in a row for which the origin was the bottleneck
	outrun bool // parallel ranges have taken over
}

// inReserve reports whether the response is read on only if ranges are refused.
func (c *cursor) inReserve() bool { return c.outrun && c.irreplaceable && !c.busy }

var errStalled = errors.New("the origin stalled in the body")

func (c *cursor) Read(p []byte) (int, error) {
	began := time.Now()
	watchdog := time.AfterFunc(c.stall, func() { _ = c.body.Close() })
	n, err := c.body.Read(p)
	if !watchdog.Stop() {
		err = errStalled
	}
	c.at += int64(n)
	c.waited += time.Since(began)
	return n, err
}

// seek skips forward to an offset.
func (c *cursor) seek(offset int64) error {
	_, err := io.CopyN(io.Discard, c, offset-c.at)
	return err
}
