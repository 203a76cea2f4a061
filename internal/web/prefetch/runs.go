package prefetch

import (
	"slices"

	"github.com/iecdn/iecdn/internal/web/httpcache"
)

const (
	// MaxAhead bounds how far a run is ahead of its reader.
	MaxAhead = 32 << 20
	// firstWindow is how far a run may go ahead after its reader's first wait.
	firstWindow = 8 << 20
	// maxRuns are told apart in one object. The one that was continued longest ago gives way.
	maxRuns = 8
)

// run is ranges of which each starts where the one before ended.
type run struct {
	httpcache.Range
	// window is 0 until a reader has had to wait for a range that continued the run.
	window int64
}

// Runs are those of one object, the latest first.
type Runs [maxRuns]run

// Read is a request for one range.
type Read struct {
	httpcache.Range
	Pace Pace
}

// After returns the runs with one more read, and the bytes to fetch ahead, which end at the border of a chunk.
func (r Runs) After(read Read, chunkSize int64) (Runs, httpcache.Range) {
	at := slices.IndexFunc(r[:], func(old run) bool { return old.End == read.Start && old.End > 0 })
	if at < 0 {
		copy(r[1:], r[:])
		r[0] = run{Range: read.Range}
		return r, httpcache.Range{}
	}
	current := r[at]
	current.End = read.End
	if at > 0 && r[0].Start == read.End &&
		r[0].window == 0 { // an edge asks for several at once, and the next came first
		current.End = r[0].End
		r[0] = run{}
	}
	if read.Pace == Waiting {
		current.window = min(MaxAhead, max(firstWindow, 2*current.window))
	}
	copy(r[1:at+1], r[:at])
	r[0] = current
	return r, current.ahead(read, chunkSize)
}

// ahead includes the chunk in which the reader stands, so that its pull goes on between two requests.
func (r run) ahead(read Read, chunkSize int64) httpcache.Range {
	if r.window == 0 {
		return httpcache.Range{}
	}
	end := r.End + min(r.window, 2*r.Length())
	end -= r.Start % chunkSize // those bytes came with the first chunk
	end = min(end, read.Start+MaxAhead)
	end -= end % chunkSize
	return httpcache.Range{Start: r.End, End: max(r.End, end)}
}
