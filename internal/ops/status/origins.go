package status

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/web/origin"
)

// Minute is the traffic of the gateways in one.
type Minute struct {
	Requests uint64 `json:"requests"`
	Errors   uint64 `json:"errors"`
	Sent     uint64 `json:"sent"`
	Fetched  uint64 `json:"fetched"`
}

// private returns the sealed part of a report. A gateway with another key is among the problems.
func (h *Heard) private(r *Report) Private {
	if h.opened == nil {
		h.opened = make(map[*Report]Private)
	}
	if _, opened := h.opened[r]; !opened && h.Codec != nil && r != nil {
		h.opened[r], _ = r.Open(h.Codec)
	}
	return h.opened[r]
}

func (h *Heard) minutes() []Minute {
	var sums [60]traffic.Minute
	for _, r := range h.Reports {
		for i := 0; r.isGateway() && i < min(len(r.Minutes), len(sums)); i++ {
			if ago := i + int(r.Age/time.Minute); ago < len(sums) {
				sums[ago].Add(r.Minutes[i])
			}
		}
	}
	var minutes []Minute
	for _, m := range slices.Backward(sums[:]) {
		minutes = append(minutes, Minute{m[traffic.Requests], m[traffic.Errors], m[traffic.Sent], m[traffic.Fetched]})
	}
	return minutes
}

// origins returns each origin as the egress sees it that has the most trouble with it, and the dearest URLs.
func (h *Heard) origins(nodes []Node) ([]origin.Condition, []traffic.Cost) {
	conditions := []origin.Condition{}
	var costs []traffic.Cost
	for _, n := range nodes {
		private := h.private(h.Reports[n.Name])
		costs = append(costs, private.Costs...)
		if n.State != Down {
			conditions = append(conditions, private.Origins...)
		}
	}
	return origin.Worst(conditions), append([]traffic.Cost{}, traffic.Dearest(traffic.Merge(costs), MaxCosts)...)
}

func (n *Network) writeOrigins(table io.Writer) {
	if len(n.Origins) > 0 {
		writeRow(table)
		writeRow(table, "origin", "site", "health", "delay")
	}
	for _, o := range n.Origins {
		writeRow(table, o.Origin, o.Site, string(o.Health), fmt.Sprintf("%.1f ms", o.Delay))
	}
	if len(n.Costs) > 0 {
		writeRow(table)
		writeRow(table, "from the origins", "requests", "for the dearest URLs")
	}
	for _, c := range n.Costs[:min(5, len(n.Costs))] {
		writeRow(table, size(c.Bytes), fmt.Sprint(c.Requests), c.URL)
	}
}
