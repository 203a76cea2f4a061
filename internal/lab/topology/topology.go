// Package topology reads and generates networks of sites, and finds paths and
// centralities in them.
package topology

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/base/units"
)

const (
	// MaxSites bounds a topology.
	MaxSites = 2048
	maxLinks = 65536
	maxFile  = 16 << 20
	// defaultDelay is for links of which nothing tells the length.
	defaultDelay = 2 * time.Millisecond
	unknownDelay = -1
	perKilometre = 5 * time.Microsecond
)

// Site is a place with a router.
type Site struct {
	Name string
	// Storage, if not nil, overrides the size of the router's cache.
	Storage *units.Size
}

// Link joins two sites, alike in both directions.
type Link struct {
	A, B int
	// Delay is one way.
	Delay time.Duration
	// Capacity is 0 if the topology does not say.
	Capacity units.Rate
}

// Graph is connected. Once shared, it is never changed.
type Graph struct {
	Name  string
	Sites []Site
	Links []Link
	// Ingresses and Egresses are the sites that have one.
	Ingresses, Egresses []int
	// Notes say what was assumed or left out in reading it.
	Notes []string
}

// Load reads a file, or makes abilene, path:N, tree:FANOUTxLEVELS or graph:N.
func Load(spec string) (*Graph, error) {
	if g, err := generate(spec); g != nil || err != nil {
		return g, err
	}
	text, err := textfile.Read(spec, maxFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q is no file, nor abilene, path:N, tree:FANOUTxLEVELS or graph:N", spec)
	} else if err != nil {
		return nil, err
	}
	if ext := strings.ToLower(filepath.Ext(spec)); ext == ".yaml" || ext == ".yml" || strings.Contains(text, "links:") {
		return readYAML(spec)
	}
	return parse(spec, text)
}

func parse(name, text string) (*Graph, error) {
	b := newBuilder(name)
	read := (*builder).readLatencies
	if strings.HasPrefix(strings.TrimSpace(text), "<") {
		read = (*builder).readGraphML
	} else if strings.Contains(text, "->") {
		read = (*builder).readRouterMap
	}
	if err := read(b, text); err != nil {
		return nil, err
	}
	return b.finish()
}

// Find returns the sites that a list names, in any case.
func (g *Graph) Find(names []string) (sites []int, err error) {
	for _, name := range names {
		at := slices.IndexFunc(g.Sites, func(s Site) bool { return strings.EqualFold(s.Name, strings.TrimSpace(name)) })
		if at < 0 {
			return nil, fmt.Errorf("%s has no site %q", g.Name, name)
		}
		if !slices.Contains(sites, at) {
			sites = append(sites, at)
		}
	}
	return sites, nil
}

// List names some sites, and at most twelve.
func (g *Graph) List(sites []int) string {
	var names []string
	for _, site := range sites[:min(len(sites), 12)] {
		names = append(names, g.Sites[site].Name)
	}
	if len(names) < len(sites) {
		names = append(names, fmt.Sprint("and ", len(sites)-len(names), " more"))
	}
	return strings.Join(names, "; ")
}

// Slugs returns a short name for each site that is unique, and fit for a node or a file.
func (g *Graph) Slugs() []string {
	slugs := make([]string, len(g.Sites))
	taken := make(map[string]bool)
	for i, s := range g.Sites {
		words := strings.FieldsFunc(strings.ToLower(s.Name),
			func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') })
		slugs[i] = fmt.Sprintf("%.40s", strings.Join(words, "-"))
		if slugs[i] == "" || taken[slugs[i]] {
			slugs[i] += fmt.Sprint("_", i)
		}
		taken[slugs[i]] = true
	}
	return slugs
}

// ByPaperRule places gateways as Gao and Zhu do: ingresses at the sites with
// the most links, and egresses at those farthest from all others.
func (g *Graph) ByPaperRule(ingresses, egresses int) (in, out []int) {
	neighbours, routes := g.Neighbours(), g.Routes()
	ranked := func(n int, score func(site int) int64) []int {
		order := make([]int, len(g.Sites))
		scores := make([]int64, len(g.Sites))
		for i := range order {
			order[i], scores[i] = i, score(i)
		}
		slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(scores[b], scores[a]) })
		return order[:min(n, len(order))]
	}
	return ranked(ingresses, func(site int) int64 { return int64(len(neighbours[site])) }),
		ranked(egresses, func(site int) (sum int64) {
			for _, step := range routes.Toward(site) {
				sum += int64(step.Delay)
			}
			return sum
		})
}

// DefaultIngresses is how many a topology gets that names none.
const DefaultIngresses = 8

// WithGateways returns the graph with the paper's rule for the gateways that it lacks.
func (g *Graph) WithGateways() *Graph {
	out := *g
	if len(g.Ingresses) == 0 {
		out.Ingresses, _ = g.ByPaperRule(DefaultIngresses, 0)
	}
	if len(g.Egresses) == 0 {
		_, out.Egresses = g.ByPaperRule(0, 1)
	}
	return &out
}
