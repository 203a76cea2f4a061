package nrs

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/transport"
)

const (
	keepReportsFor = 5 * time.Minute
	maxReportBytes = 64 << 20
	// A reply ends with the report that takes it past pageBytes.
	pageBytes = 512 << 10
	pageCount = 1000
)

// reports is the latest word of each node.
type reports struct {
	mu     sync.Mutex
	latest map[transport.NodeName]heard
	bytes  int
}

type heard struct {
	content []byte
	at      time.Time
}

func (r *reports) keep(report nrswire.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.drop(report.Node)
	if len(r.latest) < maxFaces && r.bytes+len(report.Content) <= maxReportBytes && report.Node != "" {
		r.latest[report.Node] = heard{report.Content, time.Now()}
		r.bytes += len(report.Content)
	}
}

func (r *reports) drop(node transport.NodeName) {
	r.bytes -= len(r.latest[node].content)
	delete(r.latest, node)
}

func (r *reports) sweep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for node, h := range r.latest {
		if time.Since(h.at) > keepReportsFor {
			r.drop(node)
		}
	}
}

// page returns the reports after a name and, if there are more, the last name in it.
func (r *reports) page(after transport.NodeName) (page []nrswire.Report, last transport.NodeName) {
	r.mu.Lock()
	defer r.mu.Unlock()
	bytes := 0
	for _, node := range slices.Sorted(maps.Keys(r.latest)) {
		if bytes > pageBytes || len(page) == pageCount {
			return page, page[len(page)-1].Node
		}
		if h := r.latest[node]; node > after {
			page = append(page, nrswire.Report{Node: node, Age: time.Since(h.at), Content: h.content})
			bytes += len(h.content)
		}
	}
	return page, ""
}

// SetReport has the server list its own report among the others.
func (s *Server) SetReport(node transport.NodeName, report func() []byte) {
	s.tasks.Go(func(ctx context.Context) {
		for more := true; more; more = env.Sleep(ctx, time.Second) {
			own := nrswire.Report{Node: node, Content: report()}
			s.own.Store(&own)
			s.reports.keep(own)
		}
	})
}

// Reports returns what each node has last said.
func (s *Server) Reports() []nrswire.Report {
	all, last := s.reports.page("")
	for last != "" {
		var page []nrswire.Report
		page, last = s.reports.page(last)
		all = append(all, page...)
	}
	return all
}
