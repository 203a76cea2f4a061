package node

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/version"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/transport"
)

// An identity that expires within expiryNotice is a problem.
const expiryNotice = 14 * 24 * time.Hour

// profile is the part of a report that only a reload changes.
type profile struct {
	role    identity.Role
	keys    []status.Digest
	sites   status.Digest
	hosts   [][]site.Pattern
	waiting purgefeed.Waiting
}

func profileOf(c *config.Config) *profile {
	p := &profile{role: identity.Role(c.Role), waiting: c.PurgeWaitsFor}
	for _, key := range c.Secrets.ContentKeys {
		p.keys = append(p.keys, digest(key, nil))
	}
	for _, s := range c.Sites {
		p.hosts = append(p.hosts, s.Hosts)
	}
	if len(p.keys) > 0 {
		p.sites = digest(c.Secrets.ContentKeys[0], c.Sites.Fingerprint())
	}
	return p
}

func digest(key keyfile.Key, content []byte) status.Digest {
	mac := hmac.New(sha256.New, key[:])
	mac.Write(append([]byte("iecdn report digest"), content...))
	return status.Digest(fmt.Sprintf("%.8x", mac.Sum(nil)))
}

// startReporting must come when all parts have started.
func (n *Node) startReporting() {
	brief := func() []byte { return n.encodeReport(nil, nrswire.MaxReport) }
	if n.NRS != nil {
		n.NRS.SetReport(brief)
	}
	if n.server != nil {
		n.server.SetReport(n.env.Name, brief)
	}
	if n.Mesh != nil {
		n.Mesh.Reports.Set(func() []byte { return n.encodeReport(n.profile.Load().hosts, transport.MaxFrame) })
	}
}

// encodeReport leaves out the parts that grow with a network, if the whole is over the limit.
func (n *Node) encodeReport(hosts [][]site.Pattern, limit int) []byte {
	r := n.report(hosts)
	if b := r.Encode(); len(b) <= limit {
		return b
	}
	r.Sealed, r.LinkState = nil, nil
	return r.Encode()
}

func (n *Node) report(hosts [][]site.Pattern) *status.Report {
	p := n.profile.Load()
	r := &status.Report{
		Name: n.env.Name, Role: p.role, Version: version.String(), Uptime: time.Since(n.began),
		Problems: n.problems(), Keys: p.keys, Sites: p.sites,
	}
	if n.Store != nil {
		r.Used, r.Size = n.Store.Usage()
	}
	if n.Catalog != nil && n.disks == nil && p.role != identity.Node {
		r.Used, r.Size = n.Catalog.Usage()
	}
	if n.Mesh != nil {
		r.LinkState = n.Mesh.Own().Body()
	}
	hours := n.env.Traffic.LastHour()
	for _, hour := range hours {
		r.Hour.Add(&hour)
	}
	r.Minutes = n.env.Traffic.Minutes()
	if n.Feed != nil && n.Feed.Synced() {
		r.Log = n.Feed.Position().Epoch
	}
	if n.codec != nil {
		private := status.Private{Hours: hours, Hosts: hosts, Jumps: n.env.Traffic.Jumps()}
		if n.egress != nil {
			private.Origins, private.Costs = n.egress.Origins(), n.env.Traffic.Costs.Dearest(status.MaxCosts)
		}
		r.Seal(n.codec, private)
	}
	return r
}

// problems go to every node, so they name no host.
func (n *Node) problems() (problems []string) {
	if err := n.Ready(); err != nil {
		problems = append(problems, fmt.Sprintf("is not ready: %.200s", err))
	}
	if n.Mesh != nil && len(n.Mesh.Own().Links) == 0 {
		problems = append(problems, "has no neighbour")
	}
	if n.NRS != nil && !n.NRS.Up() {
		problems = append(problems, "can't reach the NRS")
	} else if n.NRS != nil {
		problems = appendFirst(problems, "can't reach the NRS at %.200s", n.NRS.Unreached())
	}
	if n.Mesh != nil {
		problems = appendFirst(problems, "can't reach its neighbour at %.200s", n.Mesh.Dialler.Unreached())
	}
	if n.ingress != nil {
		problems = appendFirst(problems, "finds the router %s slow, and asks others in its place",
			n.ingress.SlowRouters())
	}
	if n.Group != nil && n.Group.Trouble() != nil {
		problems = append(problems, fmt.Sprintf("can take no purge: %.400v", n.Group.Trouble()))
	} else if n.server != nil && n.Mesh != nil && n.server.Ready() != nil {
		problems = append(problems, fmt.Sprintf("can take no purge: %.400s", n.server.Ready()))
	}
	for _, dir := range n.disks.Failing() {
		problems = append(problems, fmt.Sprintf("can't write to the disk at %.200s", dir))
	}
	if n.identityExpiring() {
		problems = append(problems, "has an identity that expires at "+n.guard.Own().Expires.Format(time.RFC3339))
	}
	problems = append(problems, n.certificates.problems()...)
	if n.server != nil {
		if waiting := n.server.Anonymous(); waiting > 0 && !n.guard.Own().Anonymous() {
			problems = append(problems, fmt.Sprintf("has %d peer(s) that show no identity", waiting))
		}
	}
	return problems
}

// appendFirst adds a problem for each of the first few names.
func appendFirst[Name ~string](problems []string, format string, names []Name) []string {
	for _, name := range names[:min(len(names), 16)] {
		problems = append(problems, fmt.Sprintf(format, name))
	}
	return problems
}
