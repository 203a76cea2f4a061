package node

import (
	"cmp"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/web/site"
)

// maxLiveSites bounds a topology that runs in one process.
const maxLiveSites = 128

// wiring starts the nodes of a network. After its first error it starts no more.
type wiring struct {
	*Network
	host     Host
	config   *config.Config
	secrets  config.Secrets
	writable bool
	nrs      []units.Address
	links    int
	// firstIngress takes the name and the HTTPS address of the config.
	firstIngress string
	err          error
}

func (w *wiring) add(
	role config.Role, name string, cache units.Size, neighbours []config.Neighbour, adjust func(*config.Config),
) *Node {
	nrs := w.nrs
	derive := func(up *config.Config) *config.Config {
		own := *up
		own.Role = role
		own.Name = name
		own.Listen = anyLoopbackPort
		own.Cache = cache
		own.NRS = nrs
		own.Neighbours = neighbours
		own.ListenTLS, own.ACMEHosts = "", nil
		own.DeadAfter = localDeadAfter
		own.Secrets.NetworkKeys = w.secrets.NetworkKeys
		if role == config.Ingress || role == config.Egress {
			own.Secrets.ContentKeys = w.secrets.ContentKeys
		}
		own.DataDir = ""
		if up.DataDir != "" && (cache > 0 || name == "nrs" && w.writable) {
			own.DataDir = units.Path(filepath.Join(string(up.DataDir), name))
		}
		if role == config.NRS {
			own.NRS = nil
		}
		if name == w.firstIngress {
			own.Name = cmp.Or(up.Name, name)
			own.ListenTLS, own.ACMEHosts = up.ListenTLS, up.ACMEHosts
		}
		if own.ListenTLS != "" && up.DataDir != "" && cache == 0 { // for its certificates
			own.DataDir, own.Disk = units.Path(filepath.Join(string(up.DataDir), name)), 0
		}
		if adjust != nil {
			adjust(&own)
		}
		return &own
	}
	var n *Node
	if name == w.config.Name && name != w.firstIngress {
		w.err = fmt.Errorf("name: %q is that of another node of this network", name)
	}
	if w.err == nil {
		n, w.err = Start(w.host, derive(w.config))
	}
	if w.err != nil {
		return new(Node)
	}
	w.members = append(w.members, member{n, derive})
	w.links += len(neighbours)
	return n
}

func direct(to *Node) []config.Neighbour {
	return []config.Neighbour{{Address: units.Address(to.Addr)}}
}

func (w *wiring) addIngress(name string, router *Node, domains []domain.Layer) {
	c, listen := w.config, w.config.Listen
	w.firstIngress = cmp.Or(w.firstIngress, name)
	if host, port, _ := net.SplitHostPort(string(listen)); port != "0" {
		number, _ := strconv.Atoi(port)
		listen = units.Address(net.JoinHostPort(host, strconv.Itoa(number+len(w.Ingresses))))
	}
	w.Ingresses = append(w.Ingresses, w.add(config.Ingress, name, c.Cache, direct(router), func(own *config.Config) {
		own.Listen, own.Domains = listen, domains
		if c.Edge != "" {
			own.ProxyProtocol = nil
			own.Sites = withoutRateLimits(own.Sites) // the edge sees to those
			own.TrustedEdges = append(slices.Clip(own.TrustedEdges), localNetworks(c.Listen)...)
		}
	}))
}

func (w *wiring) chain() {
	next := w.add(config.Egress, "egress", w.config.EgressCache, nil, nil)
	for i := w.config.Routers; i > 0; i-- {
		next = w.add(config.Router, fmt.Sprint("router-", i), w.config.RouterCache, direct(next), nil)
	}
	w.addIngress("ingress", next, nil)
}

// topology starts a router at each site, and gateways beside some. A router
// dials those before it through relays that delay and limit like the links.
func (w *wiring) topology() error {
	g, err := topology.Load(string(w.config.Topology))
	if err != nil {
		return err
	}
	if len(g.Sites) > maxLiveSites {
		return fmt.Errorf("%s has %d sites, but one process runs at most %d; iecdn sim takes more",
			g.Name, len(g.Sites), maxLiveSites)
	}
	g, w.Notes = g.WithGateways(), g.Notes
	names := g.Slugs()
	routers := make([]*Node, len(g.Sites))
	domains := w.addResolvers(g, names)
	for site := range g.Sites {
		var neighbours []config.Neighbour
		if slices.Contains(g.Egresses, site) {
			neighbours = direct(w.add(config.Egress, "egress."+names[site], w.config.EgressCache, nil, nil))
		}
		for _, l := range g.Links {
			if max(l.A, l.B) != site {
				continue
			}
			relay, err := shaper.Listen(routers[min(l.A, l.B)].Addr,
				shaper.Shape{Delay: l.Delay, Rate: int64(l.Capacity)})
			if err != nil {
				return err
			}
			w.shapers = append(w.shapers, relay)
			neighbours = append(neighbours,
				config.Neighbour{Address: units.Address(relay.Addr()), Capacity: l.Capacity})
		}
		routers[site] = w.add(config.Router, "router."+names[site],
			*cmp.Or(g.Sites[site].Storage, &w.config.RouterCache), neighbours,
			func(own *config.Config) { own.Domains = domains[site] })
	}
	for _, site := range g.Ingresses {
		w.addIngress("ingress."+names[site], routers[site], domains[site])
	}
	return nil
}

// addResolvers returns the layers of each site. Resolvers are reached without
// a relay, so the topology's delays decide the domains, and no measurement.
func (w *wiring) addResolvers(g *topology.Graph, names []string) [][]domain.Layer {
	layers := make([][]domain.Layer, len(g.Sites))
	if w.config.Domain == 0 {
		return layers
	}
	for site, centre := range g.Routes().Domains(w.config.Domain) {
		if layers[centre] == nil {
			resolver := w.add(config.NRS, "nrs."+names[centre], 0, nil, nil)
			layers[centre] = []domain.Layer{
				{Within: time.Second, Resolvers: []units.Address{units.Address(resolver.Addr)}},
			}
		}
		layers[site] = layers[centre]
	}
	return layers
}

func withoutRateLimits(sites site.List) site.List {
	sites = slices.Clone(sites)
	for i := range sites {
		sites[i].RateLimit = site.RateLimit{}
		sites[i].Routes = slices.Clone(sites[i].Routes)
		for j := range sites[i].Routes {
			sites[i].Routes[j].RateLimit = site.RateLimit{}
		}
	}
	return sites
}
