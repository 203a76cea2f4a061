package status

import (
	"fmt"
	"io"
	"strings"

	"github.com/iecdn/iecdn/internal/cache/eviction"
)

// Point is the offload, in percent, that the last hour would have had with another size of every router.
type Point struct {
	Factor  float64 `json:"factor"`
	Storage int64   `json:"storage"`
	Offload float64 `json:"offload"`
}

// curve scales each router's misses as those of its sample scale. It is empty until routers have missed something.
func (h *Heard) curve(hour Summary, nodes []Node) []Point {
	var storage int64
	var missed float64
	var spared [eviction.Points]float64
	for _, n := range nodes {
		report := h.Reports[n.Name]
		if n.State == Down || report == nil {
			continue
		}
		storage += n.Storage
		misses := report.Hour.Misses
		missed += float64(misses.Bytes)
		for point, sampled := range misses.Sampled {
			if own := misses.Sampled[eviction.OwnSize]; own > 0 {
				spared[point] += float64(misses.Bytes) * (1 - float64(sampled)/float64(own))
			}
		}
	}
	points := []Point{}
	if missed == 0 || hour.Sent == 0 {
		return points
	}
	reachedOrigin := min(1, float64(hour.Fetched)/missed) // egresses have answered the others
	for point, factor := range eviction.Factors() {
		offload := hour.Offload + 100*spared[point]*reachedOrigin/float64(hour.Sent)
		points = append(points, Point{factor, int64(factor * float64(storage)), max(offload, min(0, hour.Offload))})
	}
	return points
}

func writeCurve(table io.Writer, points []Point) {
	if len(points) == 0 {
		return
	}
	writeRow(table)
	writeRow(table, "pool's size", "storage", "estimated offload")
	for _, p := range points {
		bar := strings.Repeat("#", int(min(max(p.Offload, 0), 100)/5))
		writeRow(table, fmt.Sprintf("%g×", p.Factor), size(uint64(p.Storage)), fmt.Sprintf("%.1f%% %s", p.Offload, bar))
	}
}
