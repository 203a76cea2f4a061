package chunker

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

const (
	// Bytes wait this long for their segment to fill before it is cut early.
	pause = 5 * time.Millisecond
	// The wait grows by one pause for each so many early cuts, which bounds
	// the number of segments in a chunk that trickles in.
	cutsPerPause = 512
)

// Cutter cuts a stream into segments.
type Cutter struct {
	// Eager cuts the first segment from the first read, without waiting for more.
	Eager   bool
	buffers buffer.Pool
}

// Cut reads r until it ends or limit bytes are read, and calls emit with each
// segment, never concurrently. A segment is cut early when r pauses. Emit must
// not keep content. Cut returns the number of bytes emitted, and io.EOF if r
// ended before the limit. It marks no segment as the last: only the caller
// knows whether the bytes are all that it expected.
func (c *Cutter) Cut(r io.Reader, limit int64, emit func(content []byte)) (int64, error) {
	scratch := c.buffers.Get(MaxSegment)
	defer scratch.Release()
	var (
		mu           sync.Mutex // guards the three below, and emit
		sent, filled int
		cuts         int
		total        int64
		err          error
	)
	flush := func() {
		if filled > sent {
			emit(scratch.B[sent:filled])
			sent = filled
		}
	}
	timer := time.AfterFunc(time.Hour, func() {
		mu.Lock()
		defer mu.Unlock()
		cuts++
		flush()
	})
	defer timer.Stop()
	for total < limit && err == nil {
		var n int
		n, err = r.Read(scratch.B[filled:min(MaxSegment, int64(filled)+limit-total)])
		total += int64(n)
		mu.Lock()
		waiting := filled > sent
		filled += n
		if filled == MaxSegment || total == limit || err != nil || c.Eager && total == int64(n) {
			timer.Stop()
			flush()
			sent, filled = 0, 0
		} else if !waiting && n > 0 {
			timer.Reset(pause * time.Duration(1+cuts/cutsPerPause))
		}
		mu.Unlock()
	}
	if total == limit && errors.Is(err, io.EOF) {
		err = nil
	}
	return total, err
}

// Locate maps the byte range [start, end) to the chunks that cover it.
func Locate(start, end, chunkSize int64) (first, last int64) {
	return start / chunkSize, (end - 1) / chunkSize
}
