package topology

import (
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"time"
)

// builder gathers what a reader finds.
type builder struct {
	Graph
	file     string
	index    map[string]int
	links    map[[2]int]int
	places   map[int]place
	parallel int
}

type place struct{ latitude, longitude float64 }

func newBuilder(file string) *builder {
	return &builder{
		Graph: Graph{Name: filepath.Base(file)}, file: file, index: make(map[string]int),
		links: make(map[[2]int]int), places: make(map[int]place),
	}
}

func (b *builder) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", b.file, line, fmt.Sprintf(format, args...))
}

func (b *builder) notef(count int, format string, args ...any) {
	if count > 0 {
		b.Notes = append(b.Notes, fmt.Sprint(count, " ", fmt.Sprintf(format, args...)))
	}
}

func (b *builder) site(name string) int {
	if _, known := b.index[name]; !known {
		b.index[name] = len(b.Sites)
		b.Sites = append(b.Sites, Site{Name: name})
	}
	return b.index[name]
}

// link adds a link. A second one between two sites is merged, and counted if it is another cable.
func (b *builder) link(l Link, another bool) {
	key := [2]int{min(l.A, l.B), max(l.A, l.B)}
	at, known := b.links[key]
	switch {
	case l.A == l.B:
	case !known:
		b.links[key] = len(b.Links)
		b.Links = append(b.Links, l)
	default:
		old := &b.Links[at]
		if old.Delay == unknownDelay || l.Delay != unknownDelay && l.Delay < old.Delay {
			old.Delay = l.Delay
		}
		if another {
			b.parallel, old.Capacity = b.parallel+1, old.Capacity+l.Capacity
		}
	}
}

func (b *builder) finish() (*Graph, error) {
	if len(b.Links) == 0 || len(b.Sites) > MaxSites || len(b.Links) > maxLinks {
		return nil, b.errorf(1, "found %d sites and %d links, but a topology has 2 to %d sites and at most %d links",
			len(b.Sites), len(b.Links), MaxSites, maxLinks)
	}
	b.notef(b.parallel, "parallel link(s) merged: least delay, summed capacity")
	b.fillDelays()
	return &b.Graph, b.keepLargestPart()
}

func (b *builder) fillDelays() {
	neighbours := b.Neighbours()
	placed := len(b.places)
	assumed := 0
	for before := 0; before < len(b.places); {
		before = len(b.places)
		known := maps.Clone(b.places)
		for site, others := range neighbours {
			var sum place
			var n float64
			for _, other := range others {
				if p, ok := known[other]; ok {
					sum, n = place{sum.latitude + p.latitude, sum.longitude + p.longitude}, n+1
				}
			}
			if _, ok := known[site]; !ok && n > 0 {
				b.places[site] = place{sum.latitude / n, sum.longitude / n}
			}
		}
	}
	b.notef(len(b.places)-placed, "site(s) without coordinates placed amid their neighbours")
	for i, l := range b.Links {
		if from, ok := b.places[l.A]; l.Delay == unknownDelay && ok {
			b.Links[i].Delay = time.Duration(kilometres(from, b.places[l.B]) * float64(perKilometre))
		} else if l.Delay == unknownDelay {
			b.Links[i].Delay, assumed = defaultDelay, assumed+1
		}
	}
	b.notef(assumed, "link(s) without a delay given %s", defaultDelay)
}

// kilometres is the great-circle distance.
func kilometres(a, b place) float64 {
	const radius, degree = 6371, math.Pi / 180
	north := math.Sin((a.latitude - b.latitude) * degree / 2)
	east := math.Sin((a.longitude - b.longitude) * degree / 2)
	haversine := north*north + math.Cos(a.latitude*degree)*math.Cos(b.latitude*degree)*east*east
	return 2 * radius * math.Asin(math.Sqrt(min(1, haversine)))
}

func (b *builder) keepLargestPart() error {
	neighbours := b.Neighbours()
	seen := make([]bool, len(b.Sites))
	var largest []int
	for start := range b.Sites {
		var part []int
		for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
			if !seen[queue[0]] {
				seen[queue[0]] = true
				part = append(part, queue[0])
				queue = append(queue, neighbours[queue[0]]...)
			}
		}
		if len(part) > len(largest) {
			largest = part
		}
	}
	b.notef(len(b.Sites)-len(largest), "site(s) left out: not connected to the largest part")
	slices.Sort(largest)
	for _, gateways := range [][]int{b.Ingresses, b.Egresses} {
		for i, site := range gateways {
			var kept bool
			gateways[i], kept = slices.BinarySearch(largest, site)
			if !kept {
				return b.errorf(1, "the gateway at %q is not connected to the largest part", b.Sites[site].Name)
			}
		}
	}
	sites, links := b.Sites, b.Links
	b.Sites, b.Links = nil, nil
	for _, site := range largest {
		b.Sites = append(b.Sites, sites[site])
	}
	for _, l := range links {
		var kept bool
		l.A, kept = slices.BinarySearch(largest, l.A)
		if kept {
			l.B, _ = slices.BinarySearch(largest, l.B)
			b.Links = append(b.Links, l)
		}
	}
	return nil
}
