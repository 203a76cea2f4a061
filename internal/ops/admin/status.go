package admin

import (
	"embed"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/ops/status"
)

//go:embed page
var page embed.FS

func servePage(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy",
			"default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'")
		http.ServeFileFS(w, r, page, "page/"+name)
	}
}

// view is what the page shows: the network, and then this process's figures since its start.
type view struct {
	status.Network
	// Sent is the bytes to clients, by where each response began. Fetched came from origins.
	Sent     map[string]float64 `json:"sent"`
	Fetched  float64            `json:"fetched"`
	Requests float64            `json:"requests"`
	Caches   []statusCache      `json:"caches"`
	Errors   []json.RawMessage  `json:"errors"`
}

type statusCache struct {
	Name string  `json:"name"`
	Used float64 `json:"used"`
	Size float64 `json:"size"`
}

func (s *view) addMetrics(metrics prometheus.Gatherer) {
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
	return func(w http.ResponseWriter, r *http.Request) {
		s := view{Network: subject.Status(r.Context()), Sent: make(map[string]float64), Errors: o.Log.Recent()}
		s.addMetrics(o.Metrics)
		reply(w, http.StatusOK, s)
	}
}
