package node

import (
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/site"
)

const (
	// An ingress without sites asks an egress for their hosts this often, and sooner until it has them.
	learnSitesEvery = 30 * time.Second
	learnSitesRetry = 500 * time.Millisecond
)

// countBySite has traffic counted for each site, under the first of its hosts.
func (n *Node) countBySite(hosts [][]site.Pattern) {
	var sites site.List
	var labels []traffic.Label
	for _, patterns := range hosts {
		if len(patterns) > 0 {
			sites = append(sites, site.Site{Hosts: patterns})
			labels = append(labels, traffic.Label(patterns[0]))
		}
	}
	if len(sites) == 0 {
		return
	}
	table := site.NewTable(sites)
	n.env.Traffic.SetSites(labels, func(host string) traffic.Label {
		if s, err := table.Find(host); err == nil {
			return traffic.Label(s.Hosts[0])
		}
		return traffic.Other
	})
}

// learnSites lets an ingress without sites count by those of the egresses.
func (n *Node) learnSites(ctx context.Context) {
	current := func(r routing.Route) bool { return r.Current }
	reachable := func(t *routing.Table) bool { return slices.ContainsFunc(t.Egresses(), current) }
	for n.Mesh.Await(ctx, reachable) == nil {
		wait := learnSitesRetry
		if len(n.profile.Load().hosts) > 0 || n.askForSites(ctx) {
			wait = learnSitesEvery
		}
		if !env.Sleep(ctx, wait) {
			return
		}
	}
}

func (n *Node) askForSites(ctx context.Context) bool {
	for _, egress := range n.Mesh.Table().Egresses() {
		report, err := n.ask(ctx, egress.Node)
		if err != nil {
			continue
		}
		if private, err := report.Open(n.codec); err == nil {
			n.countBySite(private.Hosts)
			return true
		}
	}
	return false
}
