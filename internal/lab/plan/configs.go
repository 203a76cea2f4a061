package plan

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/site"
)

// Write puts the topology, keys and a config for each node into a directory.
// It assumes one host for each site, named after it under a DNS suffix.
func (p Plan) Write(dir, suffix string, origin site.Origin) error {
	g := p.Proposed.Graph
	c := p.Proposed.Strategy.OrDefaults()
	names := g.Slugs()
	centre := g.Routes().Centre(g.Ingresses)
	address := func(site, port int) string { return fmt.Sprintf("%s.%s:%d", names[site], suffix, port) }
	files := map[string]string{"topology.txt": g.YAML()}
	add := func(role string, site, adminPort int, own string) {
		name := role + "." + names[site]
		text := fmt.Sprintf("role: %s\nname: %s\nadmin: 127.0.0.1:%d\nnetwork_key_file: network.key\n",
			role, name, adminPort)
		if role != "nrs" {
			text += fmt.Sprintf("nrs: %q\nstrategy: {%s}\n", address(centre, 7500), c)
		}
		files[name+".yaml"] = text + own
	}
	store := func(role string, size units.Size) string {
		if size <= p.memory {
			return fmt.Sprintf("cache: %dKiB\n", size/units.KiB)
		}
		return fmt.Sprintf("cache: %dKiB\ndata_dir: /var/lib/iecdn/%s\ndisk: %dKiB\n",
			p.memory/units.KiB, role, size/units.KiB)
	}
	add("nrs", centre, 9083, "data_dir: /var/lib/iecdn/nrs\n")
	for site := range g.Sites {
		var neighbours []string
		for _, l := range g.Links {
			if max(l.A, l.B) == site {
				neighbours = append(neighbours, fmt.Sprintf("\n  {address: %q, capacity: %s}",
					address(min(l.A, l.B), 7400), cmp.Or(l.Capacity, p.Proposed.Capacity)))
			}
		}
		add("router", site, 9080,
			store("router", *g.Sites[site].Storage)+"neighbours: ["+strings.Join(neighbours, ",")+"]\n")
	}
	const gateway = "content_key_file: content.key\nneighbours: 127.0.0.1:7400\n"
	for _, site := range g.Ingresses {
		add("ingress", site, 9081, gateway+store("ingress", p.Proposed.EdgeCache))
	}
	for _, site := range g.Egresses {
		add("egress", site, 9082, gateway+store("egress", p.Proposed.EgressCache)+fmt.Sprintf(
			"listen: \":7401\"\nsites: [{hosts: \"*\", origins: %q}]\n", origin))
	}
	err := cmp.Or(
		os.MkdirAll(dir, 0o700),
		keyfile.Create(filepath.Join(dir, "network.key"), keyfile.Network),
		keyfile.Create(filepath.Join(dir, "content.key"), keyfile.Content),
	)
	for name, text := range files {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644)
		}
	}
	return err
}
