package nginx

import (
	"cmp"
	"net"
	"slices"
	"strings"

	sites "github.com/iecdn/iecdn/internal/web/site"
)

type server struct {
	*directive
	names     []string
	listeners []listener
}

type listener struct {
	address                    string
	secure, isDefault, proxied bool
	stated                     *directive
}

func (l listener) port() string { return l.address[strings.LastIndex(l.address, ":")+1:] }

func (im *importer) serverOf(block *directive) *server {
	s := &server{directive: block}
	for _, d := range block.own("listen") {
		has := func(word string) bool { return slices.Contains(d.args[1:], word) }
		if strings.HasPrefix(d.arg(0), "unix:") {
			im.remark(d, `a node listens on TCP; "listen" takes a loopback address`)
			continue
		}
		s.listeners = append(s.listeners, listener{
			address: addressOf(d.arg(0)), secure: has("ssl") || has("quic") || block.one("ssl").arg(0) == "on",
			isDefault: has("default_server") || has("default"), proxied: has("proxy_protocol"), stated: d,
		})
	}
	if len(block.own("listen")) == 0 {
		s.listeners = []listener{{address: ":80", stated: block}}
	}
	for _, d := range block.own("server_name") {
		for _, name := range d.args {
			s.names = append(s.names, im.patternsOf(d, strings.ToLower(name))...)
		}
	}
	return s
}

func (im *importer) patternsOf(d *directive, name string) []string {
	var pattern sites.Pattern
	switch bare := strings.TrimPrefix(name, "."); {
	case name == "" || name == "_":
	case name == "*" || pattern.UnmarshalText([]byte(bare)) != nil ||
		strings.ContainsAny(name, "~$") || strings.HasSuffix(name, "*"):
		im.remark(d, name+` is left out: "hosts" takes names and *.name, and a condition can match {host}`)
	case bare != name:
		return []string{bare, "*" + name}
	default:
		return []string{name}
	}
	return nil
}

func addressOf(text string) string {
	host, port, err := net.SplitHostPort(text)
	switch {
	case strings.Trim(text, "0123456789") == "":
		return ":" + text
	case err != nil:
		host, port = strings.Trim(text, "[]"), "80"
	}
	if host == "*" || host == "::" || host == "0.0.0.0" {
		host = ""
	}
	return net.JoinHostPort(host, port)
}

// port is the servers at one address, the default one first.
type port struct {
	listener
	servers []*server
}

// weight prefers the usual ports, and then those that cache or proxy.
func (p port) weight() (weight int) {
	if p.port() == "80" || p.port() == "443" {
		weight = 1 << 20
	}
	for _, s := range p.servers {
		if s.holds("proxy_cache") {
			weight += 4
		}
		if s.holds("proxy_pass") {
			weight++
		}
	}
	return weight
}

// find picks a server as nginx does: by its name, by its longest wildcard, or the default.
func (p port) find(host string) *server {
	for name := host; name != "*"; {
		if at := slices.IndexFunc(p.servers, func(s *server) bool { return slices.Contains(s.names, name) }); at >= 0 {
			return p.servers[at]
		}
		_, parent, found := strings.Cut(strings.TrimPrefix(name, "*."), ".")
		if !found {
			break
		}
		name = "*." + parent
	}
	return first(p.servers)
}

func (im *importer) ports() (ports []port) {
	for _, s := range im.servers {
		for _, l := range s.listeners {
			at := slices.IndexFunc(ports, func(p port) bool { return p.address == l.address })
			if at < 0 {
				at, ports = len(ports), append(ports, port{listener: l})
			}
			p := &ports[at]
			p.secure, p.proxied = p.secure || l.secure, p.proxied || l.proxied
			if l.isDefault {
				p.servers = slices.Insert(p.servers, 0, s)
			} else {
				p.servers = append(p.servers, s)
			}
		}
	}
	return ports
}

// listen chooses one address for HTTP and one for HTTPS, and makes sites of their servers.
func (im *importer) listen(n *node) {
	var plain, secure port
	ports := im.ports()
	slices.SortStableFunc(ports, func(a, b port) int { return b.weight() - a.weight() })
	for _, p := range ports {
		switch {
		case len(im.Ports) > 0 && !slices.Contains(im.Ports, p.port()):
		case p.secure && secure.servers == nil:
			secure = p
		case !p.secure && plain.servers == nil:
			plain = p
		default:
			im.remark(p.stated,
				p.address+" is left out: a node has one address for HTTP and one for HTTPS; --port picks others")
		}
	}
	n.Listen, n.ListenTLS = cmp.Or(plain.address, "127.0.0.1:0"), secure.address
	for _, s := range secure.servers {
		im.certificates(n, s)
	}
	if len(n.Certificates) == 0 && secure.servers != nil {
		im.remark(secure.stated, `HTTPS needs "certificates" or "acme_hosts"; add one`)
	}
	chosen := slices.Concat(plain.servers, secure.servers)
	var hosts []string
	for _, s := range chosen {
		hosts = appendNew(hosts, s.names...)
		im.trust(n, s, plain.proxied || secure.proxied)
	}
	if len(chosen) > 0 {
		im.addSites(n, appendNew(hosts, "*"), plain, secure)
	}
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

func (im *importer) certificates(n *node, s *server) {
	keys := s.all("ssl_certificate_key")
	for i, d := range s.all("ssl_certificate") {
		if i >= len(keys) || strings.Contains(d.arg(0), "$") {
			im.remark(d, `"certificates" takes a list of files, each with its key`)
			continue
		}
		n.Certificates = appendNew(n.Certificates, certificate{im.path(d.arg(0)), im.path(keys[i].arg(0))})
	}
}

func (im *importer) trust(n *node, s *server, proxied bool) {
	source := s.one("real_ip_header")
	for _, d := range s.all("set_real_ip_from") {
		switch _, err := parseNetwork(d.arg(0)); {
		case !im.accepts(d, err):
		case proxied:
			n.ProxyProtocol = appendNew(n.ProxyProtocol, d.arg(0))
		default:
			n.TrustedEdges = appendNew(n.TrustedEdges, d.arg(0))
		}
	}
	if proxied && len(s.all("set_real_ip_from")) == 0 {
		im.remark(s.directive, `list the balancers that send PROXY headers in "proxy_protocol"`)
	}
	understood := []string{"", "x-forwarded-for", "x-real-ip", "proxy_protocol"}
	if !slices.Contains(understood, strings.ToLower(source.arg(0))) {
		im.remark(source, `"trusted_edges" name the client in X-Forwarded-For, Forwarded or X-Real-IP`)
	}
}

// addSites makes a site of each set of hosts that have the same two servers.
func (im *importer) addSites(n *node, hosts []string, plain, secure port) {
	type pair struct{ plain, secure *server }
	var pairs []pair
	hostsOf := make(map[pair][]string)
	for _, host := range hosts {
		p := pair{plain.find(host), secure.find(host)}
		pairs = appendNew(pairs, p)
		hostsOf[p] = append(hostsOf[p], host)
	}
	for _, p := range pairs {
		t := &translator{importer: im, site: &site{Hosts: hostsOf[p]}}
		switch {
		case p.secure == nil || p.plain == p.secure:
			t.server(p.plain, plain.port(), route{})
		case p.plain == nil:
			t.server(p.secure, secure.port(), route{})
		default:
			t.server(p.plain, plain.port(), route{When: []condition{{Scheme: "http"}}})
			t.server(p.secure, secure.port(), route{When: []condition{{Scheme: "https"}}})
		}
		t.finish()
		n.Sites = append(n.Sites, t.site)
	}
}
