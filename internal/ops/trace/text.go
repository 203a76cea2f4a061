package trace

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/transport"
)

func join(nodes []transport.NodeName, separator string) string {
	return strings.Join(strings.Fields(strings.Trim(fmt.Sprint(nodes), "[]")), separator)
}

// Text is the report for people.
func (r *Report) Text() string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	line := func(cells ...string) {
		for i := range cells {
			cells[i] = report.Plain(cells[i])
		}
		_, _ = fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	line("url", r.URL)
	line("request", fmt.Sprintf("%s at %s", r.RequestID, r.Node))
	line("response", fmt.Sprintf("%d, first byte after %.1f ms, %s after %.1f ms",
		r.Status, r.FirstByte, units.Size(r.Bytes), r.Total))
	if r.Error != "" {
		line("error", r.Error)
	}
	line("cacheable", map[bool]string{true: "yes: ", false: "no: "}[r.Cacheable]+r.Why)
	if r.Prefetched {
		line("fetched ahead", "yes, before a client asked for it")
	}
	for _, sentence := range r.Routing {
		line("routing", sentence)
	}
	if len(r.Rules) > 0 {
		line("site rules", strings.Join(r.Rules, ", "))
	}
	line("to egress", join(r.Path, " > "))
	if m := r.Manifest; m != nil {
		length := units.Size(m.Length).String()
		if m.Length < 0 {
			length = "length not known yet"
		}
		line("manifest",
			fmt.Sprintf("ready after %.1f ms; version %s from %s; %.0f s old", m.Ready, m.Version, m.Maker, m.Age))
		line("", fmt.Sprintf("%s, %d chunk(s) of %s; varies on: %s",
			length, m.Chunks, units.Size(m.ChunkSize), cmp.Or(strings.Join(m.VariesOn, ", "), "nothing")))
	}
	if r.Manifest != nil && r.Manifest.Home != "" {
		line("home", string(r.Manifest.Home))
	}
	for _, h := range r.Header {
		line("header", h)
	}
	if len(r.Chunks) > 0 {
		line()
		line("chunk", "home", "other replicas", "source", "asked, first and last byte (ms)", "path")
	}
	for i, c := range r.Chunks {
		replicas := cmp.Or(join(c.Replicas, ", "), "none")
		home := cmp.Or(string(c.Home), "none")
		if len(c.Pulls) == 0 {
			line(strconv.Itoa(i), home, replicas, "not pulled", "", "")
		}
		for _, p := range c.Pulls {
			line(strconv.Itoa(i), home, replicas, cmp.Or(p.Error, p.Source),
				fmt.Sprintf("%.1f, %.1f, %.1f", p.Start, p.FirstByte, p.End), join(p.Path, " > "))
		}
	}
	_ = w.Flush() // into memory
	return b.String()
}
