package mesh

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const maxFaces = 4 * routing.MaxLinks

// linkSet holds the live links.
type linkSet struct {
	mu sync.Mutex
	// links is only appended to or replaced, so readers need no copy.
	links []*link
}

func (s *linkSet) all() []*link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.links
}

// add also has the link share the bundle of any other to the same neighbour.
func (s *linkSet) add(l *link) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	bundles := map[transport.NodeName]*bundle{l.peer: {outgoing: make(chan stripe)}}
	for _, other := range s.links {
		bundles[other.peer] = other.bundle
	}
	if len(s.links) >= maxFaces || len(bundles) > routing.MaxLinks {
		return errors.New("this node has too many neighbours")
	}
	l.bundle = bundles[l.peer]
	s.links = append(s.links, l)
	return nil
}

func (s *linkSet) remove(l *link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links = slices.DeleteFunc(slices.Clone(s.links), func(other *link) bool { return other == l })
}

// byNeighbour returns the links to each neighbour. Retired ones count only where there is no other.
func (s *linkSet) byNeighbour() map[transport.NodeName][]*link {
	links, active := make(map[transport.NodeName][]*link), make(map[transport.NodeName][]*link)
	for _, l := range s.all() {
		links[l.peer] = append(links[l.peer], l)
		if !l.retired.Load() {
			active[l.peer] = append(active[l.peer], l)
		}
	}
	maps.Copy(links, active)
	return links
}
