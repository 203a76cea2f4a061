package admin

import (
	"embed"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

//go:embed page
var page embed.FS

func servePage(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().
			Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'; "+
				"form-action 'none'")
		http.ServeFileFS(w, r, page, "page/"+name)
	}
}

// status is what the page shows. The network is as link state tells it, and the figures are this process's.
type status struct {
	Node  transport.NodeName `json:"node"`
	Nodes []statusNode       `json:"nodes"`
	Links []statusLink       `json:"links"`
	// Sent is the bytes to clients, by where each response began. Fetched came from origins.
	Sent     map[string]float64 `json:"sent"`
	Fetched  float64            `json:"fetched"`
	Requests float64            `json:"requests"`
	Caches   []statusCache      `json:"caches"`
	Errors   []json.RawMessage  `json:"errors"`
}

type statusNode struct {
	Name  transport.NodeName `json:"name"`
	Role  routing.Role       `json:"role"`
	State string             `json:"state"`
	// Storage is what a router offers, and Share its part of the homes in its pool.
	Storage int64            `json:"storage"`
	Share   float64          `json:"share"`
	Pool    routing.PoolName `json:"pool,omitempty"`
}

type statusLink struct {
	From transport.NodeName `json:"from"`
	To   transport.NodeName `json:"to"`
	Up   bool               `json:"up"`
	// Delay is the round trip in milliseconds. Rate, of the busier direction, and Capacity are in bytes a second.
	Delay    float64    `json:"delay"`
	Rate     units.Rate `json:"rate"`
	Capacity units.Rate `json:"capacity"`
}

type statusCache struct {
	Name string  `json:"name"`
	Used float64 `json:"used"`
	Size float64 `json:"size"`
}

func (s *status) addNetwork(states []*routing.State) {
	announced := make(map[[2]transport.NodeName]routing.Link)
	neighbours := make(map[transport.NodeName][]routing.Link)
	for _, state := range states {
		neighbours[state.Node] = state.Links
		for _, l := range state.Links {
			announced[[2]transport.NodeName{state.Node, l.To}] = l
		}
	}
	// What is cut off from here may be alive, but its last word is old.
	reached := map[transport.NodeName]bool{s.Node: true}
	for queue := []transport.NodeName{s.Node}; len(queue) > 0; queue = queue[1:] {
		for _, l := range neighbours[queue[0]] {
			if _, both := announced[[2]transport.NodeName{l.To, queue[0]}]; both && !reached[l.To] {
				reached[l.To], queue = true, append(queue, l.To)
			}
		}
	}
	for _, state := range states {
		n := statusNode{Name: state.Node, Role: state.Role, State: "up", Storage: state.Storage, Pool: state.Pool}
		if !reached[n.Name] {
			n.State = "down"
		} else if state.Draining {
			n.State = "draining"
		}
		s.Nodes = append(s.Nodes, n)
		for _, l := range state.Links {
			if back, both := announced[[2]transport.NodeName{l.To, n.Name}]; !both || n.Name < l.To {
				s.Links = append(
					s.Links,
					statusLink{
						n.Name,
						l.To,
						both && reached[n.Name],
						l.Delay.Seconds() * 1000,
						max(l.Rate, back.Rate),
						l.Capacity,
					},
				)
			}
		}
	}
}

func (s *status) addShares() {
	pools := make(map[routing.PoolName]int64)
	for _, n := range s.Nodes {
		if n.State == "up" {
			pools[n.Pool] += n.Storage
		}
	}
	for i, n := range s.Nodes {
		if n.State == "up" && n.Storage > 0 {
			s.Nodes[i].Share = float64(n.Storage) / float64(pools[n.Pool])
		}
	}
}

func (s *status) addMetrics(metrics prometheus.Gatherer) {
	families, _ := metrics.Gather() // the page shows what there is
	caches := make(map[string]statusCache)
	// In one process, an edge's upstream is no origin, and an ingress's client is the edge.
	isEdge := func(node string) bool { return node == "edge" && s.Node != "edge" }
	for _, family := range families {
		for _, m := range family.GetMetric() {
			labels := make(map[string]string)
			value := m.GetCounter().GetValue() + m.GetGauge().GetValue()
			for _, l := range m.GetLabel() {
				labels[l.GetName()] = l.GetValue()
			}
			name := labels["node"] + " " + labels["tier"]
			switch family := strings.TrimPrefix(family.GetName(), "iecdn_"); {
			case family == "cache_used_bytes":
				caches[name] = statusCache{name, value, caches[name].Size}
			case family == "cache_size_bytes":
				caches[name] = statusCache{name, caches[name].Used, value}
			case isEdge(labels["node"]):
			case family == "http_response_bytes_total":
				s.Sent[labels["source"]] += value
			case family == "http_requests_total":
				s.Requests += value
			case family == "origin_bytes_total":
				s.Fetched += value
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(caches)) {
		s.Caches = append(s.Caches, caches[name])
	}
}

func serveStatus(subject Subject, o Options) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		s := status{Node: subject.Name(), Sent: make(map[string]float64), Errors: o.Log.Recent()}
		s.addNetwork(subject.States())
		s.addShares()
		s.addMetrics(o.Metrics)
		reply(w, http.StatusOK, s)
	}
}
