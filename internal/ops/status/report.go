// Package status makes one view of a network from what its nodes report. It does no I/O.
package status

import (
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	format = 1
	// forReport is the purpose under which a report's private part is sealed.
	forReport chunker.Purpose = 6
	// MaxSites is how many sites a report has figures for.
	MaxSites = 200
	// MaxCosts is for how many URLs it states what they cost the origins.
	MaxCosts   = 20
	maxPrivate = 4 << 20
)

// Report is what a node says of itself. Only its sealed part names a host.
type Report struct {
	Format  int                `json:"format"`
	Name    transport.NodeName `json:"name"`
	Role    identity.Role      `json:"role"`
	Version string             `json:"version"`
	Uptime  time.Duration      `json:"uptime"`
	// Problems are sentences that follow the node's name.
	Problems []string         `json:"problems,omitempty"`
	Used     int64            `json:"used"`
	Size     int64            `json:"size"`
	Hour     traffic.Figures  `json:"hour"`
	Minutes  []traffic.Minute `json:"minutes,omitempty"`
	// Log is the epoch of the purge log that the node follows.
	Log uint64 `json:"log,omitempty"`
	// SitesInTrouble says that the sealed part names a problem.
	SitesInTrouble bool `json:"sites_in_trouble,omitempty"`
	// LinkState is for viewers without faces.
	LinkState []byte `json:"link_state,omitempty"`
	// Keys are digests of a gateway's content keys, the one in use first. Sites is a digest under that one.
	Keys   []Digest `json:"keys,omitempty"`
	Sites  Digest   `json:"sites,omitempty"`
	Sealed [][]byte `json:"sealed,omitempty"`

	// Age is how long ago the report was made.
	Age time.Duration `json:"-"`
}

// Digest tells whether two things differ, and nothing else.
type Digest string

// Private is the part of a report that only gateways can read.
type Private struct {
	Hours map[traffic.Label]traffic.Figures `json:"hours"`
	// Hosts are those of each site, for an ingress that has no sites of its own.
	Hosts   [][]site.Pattern   `json:"hosts,omitempty"`
	Origins []origin.Condition `json:"origins,omitempty"`
	Costs   []traffic.Cost     `json:"costs,omitempty"`
	Jumps   []traffic.Jump     `json:"jumps,omitempty"`
}

// Encode returns the report as it travels.
func (r *Report) Encode() []byte {
	r.Format = format
	b, _ := json.Marshal(r) // it holds nothing that could fail
	return b
}

// Decode reads the report that a node is said to have made.
func Decode(b []byte, node transport.NodeName, age time.Duration) (*Report, error) {
	r := &Report{Age: age}
	if err := json.Unmarshal(b, r); err != nil {
		return nil, err
	}
	if r.Format != format || r.Name != node {
		return nil, errors.New("the report is of another format or node")
	}
	return r, nil
}

// Seal adds the private part, with the figures of the busiest sites.
func (r *Report) Seal(codec *chunker.Codec, p Private) {
	weight := func(label traffic.Label) uint64 {
		hour := p.Hours[label]
		return traffic.Sum(hour.Bytes[:]) + hour.Fetched
	}
	busiest := slices.SortedFunc(maps.Keys(p.Hours), func(a, b traffic.Label) int {
		return cmp.Compare(weight(b), weight(a))
	})
	for _, label := range busiest[min(MaxSites, len(busiest)):] {
		delete(p.Hours, label)
	}
	p.Origins = p.Origins[:min(MaxSites, len(p.Origins))]
	p.Jumps = p.Jumps[:min(MaxSites, len(p.Jumps))]
	r.SitesInTrouble = len(p.problems()) > 0
	b, _ := json.Marshal(p) // as above
	r.Sealed = codec.Sealer(forReport, manifest.URLID(string(r.Name)), true).SealAll(b)
}

// Open returns the private part.
func (r *Report) Open(codec *chunker.Codec) (p Private, err error) {
	opener := codec.Opener(forReport, manifest.URLID(string(r.Name)), 0)
	var b []byte
	for _, segment := range r.Sealed {
		b, _, err = opener.Open(b, segment)
		if err != nil || len(b) > maxPrivate {
			return p, cmp.Or(err, errors.New("the report is too long"))
		}
	}
	err = json.Unmarshal(b, &p)
	return p, err
}
