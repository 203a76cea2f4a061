package prefetch

import (
	"container/list"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// maxKnown bounds the memory for all playlists. Those that were used longest ago are forgotten.
	maxKnown = 32 << 20
	// What a step and a stream take, besides their URLs.
	stepBytes   = 200
	streamBytes = 2048
	maxVersions = 8
)

// Stream is one playlist.
type Stream struct {
	id manifest.ID
	// request would fetch it again.
	request *message.Request
	// versions are the latest that were learnt, which may be those of its variants.
	versions   []manifest.Version
	live       bool
	interval   time.Duration
	renditions map[string]*rendition
	bytes      int
	element    *list.Element
}

// NewStream returns a playlist whose URL has an ID. Name gives a segment's ID, unless that is not to be guessed.
func NewStream(
	id manifest.ID, version manifest.Version, request *message.Request,
	p *playlist.Playlist, name func(playlist.Link) (manifest.ID, bool),
) *Stream {
	s := &Stream{
		id: id, request: request, versions: []manifest.Version{version}, live: p.Live, interval: p.Interval,
		renditions: make(map[string]*rendition), bytes: streamBytes + len(request.Target),
	}
	for _, f := range request.Header {
		s.bytes += len(f.Name) + len(f.Value)
	}
	for _, listed := range p.Renditions {
		r := &rendition{stream: s, steps: make([]Step, 0, len(listed.Segments))}
		for _, segment := range listed.Segments {
			if id, ok := name(segment.Link); ok {
				r.steps = append(r.steps, Step{Guess: Guess{segment.Link, id}, Init: segment.Init})
			}
			s.bytes += stepBytes + len(segment.Target)
		}
		if len(r.steps) > 0 {
			s.renditions[listed.Name] = r
			s.bytes += streamBytes
		}
	}
	return s
}

type place struct {
	rendition *rendition
	at        int
}

// Streams knows the playlists that have passed. It is safe for concurrent use, and its zero value is ready.
type Streams struct {
	mu       sync.RWMutex
	streams  map[manifest.ID]*Stream
	places   map[Key]place
	versions map[manifest.Version]struct{}
	byUse    list.List
	bytes    int
	// some spares the lock where no playlist has passed.
	some atomic.Bool
}

// Knows reports whether a version of some playlist has been learnt.
func (s *Streams) Knows(version manifest.Version) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, known := s.versions[version]
	return known
}

// Followup is guesses, and the viewer's request that they are to be like.
type Followup struct {
	Viewer  *message.Request
	Guesses []Guess
}

// Learn replaces what is known of a playlist, and returns what it names for the first time to renditions with viewers.
func (s *Streams) Learn(stream *Stream, now time.Time) (followups []Followup) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.streams == nil {
		s.streams, s.places = make(map[manifest.ID]*Stream), make(map[Key]place)
		s.versions = make(map[manifest.Version]struct{})
	}
	if old := s.streams[stream.id]; old != nil {
		for name, r := range stream.renditions {
			if before := old.renditions[name]; before != nil {
				followups = append(followups, Followup{before.viewer, r.succeed(before, now)})
			}
		}
		stream.versions = append(stream.versions, old.versions[:min(len(old.versions), maxVersions-1)]...)
		s.forget(old)
	}
	for s.bytes+stream.bytes > maxKnown && s.byUse.Len() > 0 {
		oldest, _ := s.byUse.Front().Value.(*Stream)
		s.forget(oldest)
	}
	s.add(stream)
	return followups
}

func (s *Streams) add(stream *Stream) {
	s.streams[stream.id] = stream
	s.bytes += stream.bytes
	for _, version := range stream.versions {
		s.versions[version] = struct{}{}
	}
	stream.element = s.byUse.PushBack(stream)
	for _, r := range stream.renditions {
		for at := range slices.Backward(r.steps) {
			s.places[r.steps[at].Key()] = place{r, at}
		}
		s.some.Store(true)
	}
}

func (s *Streams) forget(stream *Stream) {
	delete(s.streams, stream.id)
	s.bytes -= stream.bytes
	for _, version := range stream.versions {
		delete(s.versions, version)
	}
	s.byUse.Remove(stream.element)
	for _, r := range stream.renditions {
		for at := range r.steps {
			if key := r.steps[at].Key(); s.places[key].rendition == r {
				delete(s.places, key)
			}
		}
	}
}

// Kind is what playlists say of a request.
type Kind int

// The kinds.
const (
	Unlisted Kind = iota
	OnDemand
	// Live segments are the latest of a live playlist, and TimeShifted its others.
	Live
	TimeShifted
)

const liveSegments = 8

// KindOf looks a request up.
func (s *Streams) KindOf(key Key) Kind {
	kind, _ := s.Find(key)
	return kind
}

// Find is KindOf, with the target of the playlist.
func (s *Streams) Find(key Key) (Kind, string) {
	if !s.some.Load() {
		return Unlisted, ""
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	p, listed := s.places[key]
	if !listed {
		return Unlisted, ""
	}
	switch stream := p.rendition.stream; {
	case !stream.live:
		return OnDemand, stream.request.Target
	case p.at < len(p.rendition.steps)-liveSegments:
		return TimeShifted, stream.request.Target
	default:
		return Live, stream.request.Target
	}
}

// View notes a request for a segment, and returns those that come next, and the ID of its playlist.
func (s *Streams) View(key Key, pace Pace, req *message.Request, now time.Time) ([]Guess, manifest.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, listed := s.places[key]
	if !listed {
		return nil, manifest.ID{}
	}
	stream := p.rendition.stream
	s.byUse.MoveToBack(stream.element)
	if stream.live {
		p.rendition.view(p.at, req, now)
	}
	return p.rendition.following(p.at, pace), stream.id
}

// Proven reports whether the latest guess in a segment's rendition was a success.
func (s *Streams) Proven(key Key) bool {
	if s.KindOf(key) == Unlisted {
		return false
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	p, listed := s.places[key]
	return listed && p.rendition.proven
}

// Succeeded notes a guess whose answer could be shared. After the first, it returns the one that was held back.
func (s *Streams) Succeeded(key Key) []Guess {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, listed := s.places[key]
	if !listed || p.rendition.proven {
		return nil
	}
	guesses := p.rendition.following(p.at, Served)
	p.rendition.proven = true
	return guesses
}

// Failed stops a rendition's guesses, until a viewer again gets a segment that can be shared.
func (s *Streams) Failed(key Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p, listed := s.places[key]; listed {
		p.rendition.proven, p.rendition.viewer = false, nil
	}
}

// AwaitsNews returns the request for a live playlist that has a viewer at
// its end, or nil, and how often it gains a segment.
func (s *Streams) AwaitsNews(id manifest.ID, now time.Time) (*message.Request, time.Duration) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	stream := s.streams[id]
	if stream == nil || !stream.live {
		return nil, 0
	}
	for _, r := range stream.renditions {
		if r.awaitsNews(now) {
			return stream.request, stream.interval
		}
	}
	return nil, 0
}
