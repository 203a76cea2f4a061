// Package trace fetches one URL through an ingress, and tells what happened on the way.
package trace

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// maxFetched is how much of a body is fetched, and maxListed how many chunks are resolved.
	maxFetched = 64 << 20
	maxListed  = 256
	maxPulls   = 1024
	timeout    = 20 * time.Second
	// registered gives the routers time to tell the NRS of new copies.
	registered = 100 * time.Millisecond
)

// Report is one fetch. Times are in milliseconds from its start.
type Report struct {
	Version   int                `json:"version"`
	URL       string             `json:"url"`
	Node      transport.NodeName `json:"node"`
	RequestID string             `json:"request_id"`
	Status    int                `json:"status"`
	Header    []string           `json:"header"`
	Cacheable bool               `json:"cacheable"`
	Why       string             `json:"why"`
	Error     string             `json:"error,omitempty"`
	FirstByte float64            `json:"first_byte_ms"`
	Total     float64            `json:"total_ms"`
	Bytes     int64              `json:"bytes"`
	// Rules are the keys of the site or route that apply, as far as this ingress has them.
	Rules []string `json:"rules,omitempty"`
	// Routing says which route has matched, and why.
	Routing []string `json:"routing,omitempty"`
	// Prefetched says that this ingress has fetched the object, or some of it, ahead of its clients.
	Prefetched bool `json:"prefetched,omitempty"`
	// Path is the way to the object's egress.
	Path     []transport.NodeName `json:"path"`
	Manifest *Manifest            `json:"manifest,omitempty"`
	Chunks   []Chunk              `json:"chunks"`
}

// Manifest is what describes the object.
type Manifest struct {
	Version   string             `json:"version"`
	Maker     string             `json:"egress"`
	Length    int64              `json:"length"`
	ChunkSize int64              `json:"chunk_size"`
	Chunks    int64              `json:"chunks"`
	Age       float64            `json:"age_seconds"`
	Lifetime  float64            `json:"lifetime_seconds"`
	VariesOn  []string           `json:"varies_on"`
	Ready     float64            `json:"ready_ms"`
	Home      transport.NodeName `json:"home,omitempty"`
}

// Chunk has no pulls if the ingress held it, or the fetch ended before it.
type Chunk struct {
	ID       string               `json:"id"`
	Home     transport.NodeName   `json:"home,omitempty"`
	Replicas []transport.NodeName `json:"replicas"`
	Pulls    []Pull               `json:"pulls"`
}

// Pull is one interest.
type Pull struct {
	// Path leads to the node that answered or, after an error, to the one that was asked.
	Path      []transport.NodeName `json:"path"`
	Source    string               `json:"source"`
	Start     float64              `json:"start_ms"`
	FirstByte float64              `json:"first_byte_ms"`
	End       float64              `json:"end_ms"`
	Error     string               `json:"error,omitempty"`
}

// Ingress is the parts that a trace uses. Resolver may be nil.
type Ingress struct {
	Name     transport.NodeName
	Gateway  *front.Gateway
	Mesh     *mesh.Mesh
	Resolver *domain.Resolver
	// Egress names that of a URL.
	Egress func(url string) transport.NodeName
	// Home names the home of one chunk of a URL.
	Home func(url string, index int64) transport.NodeName
}

// Run sends a GET as a client would, so it may fill the caches.
func (in Ingress) Run(ctx context.Context, url string, header manifest.Header) (*Report, error) {
	req, err := Request(url, header)
	if err != nil {
		return nil, err
	}
	r := &recorder{began: time.Now()}
	req.Tracer = r
	fetch, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	outcome := in.Gateway.Serve(fetch, req, r)
	report := &Report{
		Version:   1,
		URL:       url,
		Node:      in.Name,
		RequestID: req.ID.String(),
		Status:    outcome.Status,
		Header:    r.header,
		FirstByte: r.ms(r.firstByte),
		Total:     r.ms(time.Now()),
		Bytes:     r.bytes,
		Why:       outcome.Reason.Explain(),
		Chunks:    []Chunk{},
	}
	if outcome.Err != nil && !errors.Is(outcome.Err, errEnough) {
		report.Error = outcome.Err.Error()
		report.Why = cmp.Or(report.Why, "there was no response to judge")
	}
	match, routing := Route(in.Gateway.Sites(), req, site.Asker{Client: outcome.Client, Node: string(in.Name)})
	report.Routing = routing
	if outcome.Site != nil {
		report.Rules = outcome.Site.Keys()
	}
	paths := newPaths(in.Name, in.Mesh.States())
	if egress := in.Egress(match.Key); egress != "" {
		report.Path = paths.to(egress, "")
	}
	if r.object != nil {
		env.Sleep(ctx, registered)
		in.describe(ctx, report, r, paths)
	}
	return report, nil
}

func (in Ingress) describe(ctx context.Context, report *Report, r *recorder, paths *paths) {
	o := r.object
	report.Cacheable = true
	report.Prefetched = in.Gateway.Prefetched(o.Version)
	report.Why = strings.TrimPrefix(report.Why+"; "+o.Policy.Explain(o.HasLifetime), "; ")
	report.Manifest = &Manifest{
		Version:   o.Version.String(),
		Maker:     o.Maker,
		Length:    o.Length,
		ChunkSize: o.ChunkSize,
		Chunks:    o.Chunks(),
		Age:       o.Age(time.Now()).Seconds(),
		Lifetime:  o.Policy.Lifetime.Seconds(),
		Ready:     r.ms(r.found),
		Home:      in.Home(o.URL, 0),
	}
	for _, f := range o.Selecting {
		report.Manifest.VariesOn = append(report.Manifest.VariesOn, f.Name)
	}
	var ids []manifest.ID
	for i := range min(maxListed, cmp.Or(o.Chunks(), (r.bytes-int64(len(o.Inline))+o.ChunkSize-1)/o.ChunkSize)) {
		ids = append(ids, o.ChunkID(i))
		report.Chunks = append(report.Chunks,
			Chunk{ids[i].String(), in.Home(o.URL, i), []transport.NodeName{}, []Pull{}})
	}
	if in.Resolver != nil {
		for i, found := range in.Resolver.Resolve(ctx, ids) {
			holders := slices.Sorted(slices.Values(found.Holders))
			report.Chunks[i].Replicas = append(report.Chunks[i].Replicas, holders...)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.pulls {
		pull := Pull{
			Path: paths.of(p), Source: p.Source.String(), Start: r.ms(p.Began),
			FirstByte: r.ms(p.FirstByte), End: r.ms(p.Ended),
		}
		if p.Err != nil {
			pull.Error, pull.Source = p.Err.Error(), ""
		}
		if p.Index < int64(len(ids)) && !errors.Is(p.Err, context.Canceled) {
			report.Chunks[p.Index].Pulls = append(report.Chunks[p.Index].Pulls, pull)
		}
	}
}

// paths follows each node's own route, as the link state gives it.
type paths struct {
	from   transport.NodeName
	states map[transport.NodeName]*routing.State
	tables map[transport.NodeName]*routing.Table
}

func newPaths(from transport.NodeName, states []*routing.State) *paths {
	p := &paths{from, make(map[transport.NodeName]*routing.State), make(map[transport.NodeName]*routing.Table)}
	for _, s := range states {
		p.states[s.Node] = s
	}
	return p
}

// of follows a pull to its home, and from there on if the home did not answer.
func (p *paths) of(pull message.Pull) []transport.NodeName {
	out := p.to(pull.Dest, pull.Server)
	answered := pull.Server != "" && !slices.Contains(out, "…")
	if pull.Onward == "" || answered || pull.Err != nil {
		return out
	}
	fromHome := paths{pull.Dest, p.states, p.tables}
	return append(p.to(pull.Dest, ""), fromHome.to(pull.Onward, pull.Server)[1:]...)
}

// to ends at the server if that is on the way, and adds it if it was found by a detour.
func (p *paths) to(dest, server transport.NodeName) []transport.NodeName {
	path := []transport.NodeName{p.from}
	for at := p.from; at != dest && at != server && len(path) < transport.MaxHops; path = append(path, at) {
		if p.tables[at] == nil {
			p.tables[at] = routing.Compute(at, p.states)
		}
		at = cmp.Or(p.tables[at].Routes[dest].Next, dest)
	}
	if server != "" && path[len(path)-1] != server {
		return []transport.NodeName{p.from, "…", server}
	}
	return path
}
