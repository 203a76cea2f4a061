package prefetch

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
)

const (
	// depth is how many segments are fetched ahead of a viewer. One who has to wait for a film gets maxUnviewed.
	depth = 2
	// maxUnviewed bounds those, together with the new ones of a live stream.
	maxUnviewed = 3
	// A rendition has a viewer for so long after a request, or for three of its intervals if that is more.
	viewedFor = 30 * time.Second
)

// Step is a segment as the cache knows it.
type Step struct {
	Guess
	Init bool
	// early marks a live segment that was fetched as soon as it was named.
	early bool
}

// rendition is the order of some segments, and how far its viewers have come.
type rendition struct {
	stream *Stream
	steps  []Step
	// proven says that the latest guess was a success. Until then, only one is made at a time.
	proven bool
	// viewer is the latest request for the furthest segment of a live rendition, or nil.
	viewer   *message.Request
	viewedAt time.Time
	// furthest is negative when that segment has left the playlist.
	furthest int
}

// following returns the guesses after a request for a step.
func (r *rendition) following(at int, pace Pace) (guesses []Guess) {
	if r.stream.live && r.steps[at].Init { // a viewer starts near the end
		return nil
	}
	count := depth
	switch {
	case !r.proven:
		count = 1
	case pace == Waiting && !r.stream.live:
		count = maxUnviewed
	}
	for _, step := range r.steps[at+1 : min(len(r.steps), at+1+count)] {
		guesses = append(guesses, step.Guess)
	}
	return guesses
}

func (r *rendition) hasViewer(now time.Time) bool {
	return r.viewer != nil && now.Sub(r.viewedAt) < max(viewedFor, 3*r.stream.interval)
}

func (r *rendition) view(at int, req *message.Request, now time.Time) {
	if r.steps[at].Init || r.hasViewer(now) && at < r.furthest {
		return
	}
	r.viewer, r.viewedAt = req.WithHeader(slices.Clone(req.Header)), now
	r.furthest = at
}

// awaitsNews reports whether a viewer is so near the end that its next guesses have not been named.
func (r *rendition) awaitsNews(now time.Time) bool {
	return r.hasViewer(now) && len(r.steps)-1-r.furthest < depth
}

// succeed takes over from the rendition as the playlist had it before, and returns the new segments to fetch at once.
func (r *rendition) succeed(old *rendition, now time.Time) (guesses []Guess) {
	r.proven = old.proven
	if !old.hasViewer(now) {
		return nil
	}
	r.viewer, r.viewedAt = old.viewer, old.viewedAt
	r.furthest = old.furthest - len(old.steps) // unless the two have a segment in common
	before := make(map[Key]int, len(old.steps))
	for at := range old.steps {
		before[old.steps[at].Key()] = at
	}
	var news []int
	for at := range r.steps {
		was, known := before[r.steps[at].Key()]
		switch {
		case !known:
			news = append(news, at)
		case !r.steps[at].Init:
			r.furthest = old.furthest + at - was
			r.steps[at].early = old.steps[was].early
		}
	}
	r.furthest = max(r.furthest, -1-maxUnviewed)
	return r.fetchEarly(news)
}

func (r *rendition) fetchEarly(news []int) (guesses []Guess) {
	unviewed := 0
	for at := r.furthest + 1; at < len(r.steps); at++ {
		if at <= max(0, r.furthest+depth) || r.steps[at].early {
			unviewed++
		}
	}
	for _, at := range news {
		next := at <= r.furthest+depth
		enough := !next && unviewed >= maxUnviewed || !r.proven && len(guesses) > 0
		if at <= r.furthest || enough {
			continue
		}
		if !next {
			unviewed++
		}
		r.steps[at].early = true
		guesses = append(guesses, r.steps[at].Guess)
	}
	return guesses
}
