package node

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/transport"
)

const (
	// Each way of collecting reports gets this long.
	collectWithin = time.Second
	asksAtOnce    = 64
)

// Status returns the view of the whole network. The NRS has most reports, and other nodes are asked for theirs.
func (n *Node) Status(ctx context.Context) status.Network {
	heard := status.Heard{Self: n.env.Name, Reports: make(map[transport.NodeName]*status.Report), Codec: n.codec}
	for _, kept := range n.keptReports(ctx) {
		if report, err := status.Decode(kept.Content, kept.Node, kept.Age); err == nil {
			heard.Add(report)
		}
	}
	heard.Reports[n.env.Name] = n.report(nil)
	if n.Mesh != nil {
		n.askTheRest(ctx, heard.Reports)
		heard.States = n.Mesh.States()
	}
	return heard.Network()
}

// keptReports returns what has come in time. An NRS that can't be reached is among the node's own problems.
func (n *Node) keptReports(ctx context.Context) (reports []nrswire.Report) {
	ctx, cancel := context.WithTimeout(ctx, collectWithin)
	defer cancel()
	if n.server != nil {
		return n.server.Reports()
	}
	if n.NRS != nil {
		reports, _ = n.NRS.Reports(ctx)
	}
	return reports
}

func (n *Node) askTheRest(ctx context.Context, reports map[transport.NodeName]*status.Report) {
	ctx, cancel := context.WithTimeout(ctx, collectWithin)
	defer cancel()
	var missing []transport.NodeName
	for name, route := range n.Mesh.Table().Routes {
		if route.Combined && route.Role == routing.Egress {
			continue
		}
		if reports[name] == nil || reports[name].Age >= status.Silence {
			missing = append(missing, name)
		}
	}
	var asks errgroup.Group
	var mu sync.Mutex
	asks.SetLimit(asksAtOnce)
	for _, name := range missing {
		asks.Go(func() error {
			report, err := n.ask(ctx, name)
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				reports[name] = report
			}
			return err
		})
	}
	_ = asks.Wait() // the view names those that have not answered
}

func (n *Node) ask(ctx context.Context, name transport.NodeName) (*status.Report, error) {
	content, err := n.Mesh.Reports.Ask(ctx, name)
	if err != nil {
		return nil, err
	}
	return status.Decode(content, name, 0)
}
