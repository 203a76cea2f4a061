package status

import (
	"cmp"
	"slices"

	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/transport"
)

// Summary is the traffic of the network, or of one site.
type Summary struct {
	Site     traffic.Label `json:"site,omitempty"`
	Requests uint64        `json:"requests"`
	// Errors counts statuses from 500 up, and Refusals those from 400 to 499.
	Errors   uint64 `json:"errors"`
	Refusals uint64 `json:"refusals"`
	// Sent went to clients, and Fetched came from origins. Offload is the percentage that was saved.
	Sent    uint64  `json:"sent"`
	Fetched uint64  `json:"fetched"`
	Offload float64 `json:"offload"`
	Hits    Hits    `json:"hits"`
	// Ahead is the bytes that were fetched ahead, and AheadUsed those that a client then asked for.
	Ahead     uint64 `json:"ahead"`
	AheadUsed uint64 `json:"ahead_used"`
	// Median and P95 are the milliseconds to the end of a response, at the ingresses.
	Median float64 `json:"median"`
	P95    float64 `json:"p95"`
}

// Hits counts requests by the tier at which their responses began.
type Hits struct {
	Edge    uint64 `json:"edge"`
	Ingress uint64 `json:"ingress"`
	Router  uint64 `json:"router"`
	Egress  uint64 `json:"egress"`
	Origin  uint64 `json:"origin"`
}

// summarise takes the figures of the gateways, and those of the edges before them.
func summarise(gateways, edges *traffic.Figures) Summary {
	s := Summary{
		Errors: gateways.Errors, Refusals: gateways.Refusals,
		Fetched: gateways.Fetched, Ahead: gateways.Ahead, AheadUsed: gateways.AheadUsed,
		Median: gateways.Delay(0.5).Seconds() * 1000, P95: gateways.Delay(0.95).Seconds() * 1000,
		Hits: Hits{
			Edge:    traffic.Sum(edges.Requests[:]) - edges.Requests[transport.FromOrigin],
			Ingress: gateways.Requests[transport.FromIngress], Router: gateways.Requests[transport.FromRouter],
			Egress: gateways.Requests[transport.FromEgress], Origin: gateways.Requests[transport.FromOrigin],
		},
	}
	s.Requests = traffic.Sum(gateways.Requests[:]) + s.Hits.Edge
	// What ingresses sent to our own edges went to no client yet.
	fromIngresses := traffic.Sum(gateways.Bytes[:])
	s.Sent = fromIngresses - min(fromIngresses, edges.Fetched) + traffic.Sum(edges.Bytes[:])
	if s.Sent > 0 {
		s.Offload = 100 - 100*float64(s.Fetched)/float64(s.Sent)
	}
	return s
}

func (h *Heard) summaries() (total Summary, sites []Summary) {
	var gateways, edges traffic.Figures
	bySite := make(map[traffic.Label]*traffic.Figures)
	for _, r := range h.Reports {
		if r.Role == identity.Edge {
			edges.Add(&r.Hour)
		} else if r.isGateway() {
			gateways.Add(&r.Hour)
		}
		if h.Codec == nil || !r.isGateway() {
			continue
		}
		for label, hour := range h.private(r).Hours {
			bySite[label] = cmp.Or(bySite[label], new(traffic.Figures))
			bySite[label].Add(&hour)
		}
	}
	if h.Codec != nil {
		sites = []Summary{}
	}
	for label, hour := range bySite {
		s := summarise(hour, new(traffic.Figures))
		s.Site = label
		sites = append(sites, s)
	}
	slices.SortFunc(sites,
		func(a, b Summary) int { return cmp.Or(cmp.Compare(b.Sent, a.Sent), cmp.Compare(a.Site, b.Site)) })
	return summarise(&gateways, &edges), sites
}

func (r *Report) isGateway() bool {
	return r.Role == identity.Ingress || r.Role == identity.Egress || r.Role == identity.Node
}
