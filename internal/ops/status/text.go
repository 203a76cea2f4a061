package status

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// Text returns the view for a terminal.
func (n *Network) Text() string {
	var text strings.Builder
	for _, problem := range n.Problems {
		fmt.Fprintln(&text, "!", printable(problem))
	}
	if len(n.Problems) == 0 && len(n.Nodes) == 1 {
		text.WriteString("The node is well.\n")
	} else if len(n.Problems) == 0 {
		fmt.Fprintf(&text, "All %d nodes are well.\n", len(n.Nodes))
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	writeRow(table)
	writeRow(table, "node", "role", "state", "version", "uptime", "stored", "links now", "sent in 1h", "fetched in 1h")
	for _, node := range n.Nodes {
		writeRow(table, node.cells()...)
	}
	writeRow(table)
	writeRow(table, "last hour", "requests", "5xx", "sent", "offload", "edge", "ingress", "router", "egress", "origin",
		"median", "p95", "fetched ahead")
	for _, s := range append([]Summary{n.Hour}, n.Sites...) {
		writeRow(table, s.cells()...)
	}
	writeRow(table, "Offload is the share of bytes that no origin sent. "+
		"The five tiers are shares of requests, by where their responses began.")
	n.writeOrigins(table)
	writeCurve(table, n.Curve)
	_ = table.Flush() // into memory
	if n.Sites == nil {
		text.WriteString("Only an ingress or egress can show each site.\n")
	}
	return text.String()
}

func (n *Node) cells() []string {
	stored, uptime := "-", "-"
	if n.Size > 0 {
		stored = size(uint64(n.Used)) + " of " + size(uint64(n.Size))
	}
	if n.Version != "" && n.State != Down {
		uptime = (time.Duration(n.Uptime) * time.Second).String()
	}
	return []string{
		string(n.Name), string(n.Role), string(n.State), cmp.Or(n.Version, "-"), uptime, stored,
		size(uint64(n.Rate)) + "/s", size(n.Sent), size(n.Fetched),
	}
}

func (s *Summary) cells() []string {
	cells := []string{
		cmp.Or(string(s.Site), "all sites"), fmt.Sprint(s.Requests), fmt.Sprint(s.Errors), size(s.Sent),
		fmt.Sprintf("%.1f%%", s.Offload),
	}
	for _, hits := range []uint64{s.Hits.Edge, s.Hits.Ingress, s.Hits.Router, s.Hits.Egress, s.Hits.Origin} {
		cells = append(cells, fmt.Sprintf("%.1f%%", 100*float64(hits)/float64(max(1, s.Requests))))
	}
	return append(cells, fmt.Sprintf("%.1f ms", s.Median), fmt.Sprintf("%.1f ms", s.P95), s.aheadCell())
}

func (s *Summary) aheadCell() string {
	if s.Ahead == 0 {
		return "-"
	}
	return fmt.Sprintf("%s, %.0f%% used", size(s.Ahead), min(100, 100*float64(s.AheadUsed)/float64(s.Ahead)))
}

func writeRow(w io.Writer, cells ...string) {
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	_, _ = fmt.Fprintln(w, strings.Join(cells, "\t"))
}

// printable keeps a peer's text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if strconv.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

func size(bytes uint64) string {
	value := float64(bytes)
	units := []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for value >= 999.5 {
		value /= 1024
		units = units[1:]
	}
	return fmt.Sprintf("%.3g %s", value, units[0])
}
