package site

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
)

// List is the sites of a node.
type List []Site

// Validate refuses a host that two sites claim.
func (l *List) Validate() error {
	seen := make(map[Pattern]bool)
	for _, s := range *l {
		for _, host := range s.Hosts {
			if seen[host] {
				return fmt.Errorf("host %q is listed twice", host)
			}
			seen[host] = true
		}
	}
	return nil
}

// Fingerprint returns bytes that nodes compare to learn whether they have the same sites. They are those of the
// former release too, except where a route turns off something that it inherits there.
func (l List) Fingerprint() []byte {
	text, _ := json.Marshal(l) // they hold nothing that could fail
	text = []byte(strings.NewReplacer(
		`"Spread":0`, `"Spread":false`, `"Spread":-1`, `"Spread":false`, `"Spread":1`, `"Spread":true`,
		`"RewriteLocations":0`, `"RewriteLocations":null`, `"RewriteLocations":-1`, `"RewriteLocations":false`,
		`"RewriteLocations":1`, `"RewriteLocations":true`,
	).Replace(string(text)))
	for i, s := range l {
		for j, route := range s.Routes {
			settings := s.inherit(route.Site, route.Stated)
			stopsSpreading := s.Spread == On && route.Spread == Off
			if stopsSpreading || !reflect.DeepEqual(settings, s.inherit(route.Site, nil)) {
				text = fmt.Append(text, i, j, settings.keys())
			}
		}
	}
	return text
}

// Table finds the site of a host. It never changes.
type Table map[Pattern]*Policy

// NewTable indexes sites. Without any, every host belongs to a site without rules.
func NewTable(sites List) Table {
	if len(sites) == 0 {
		return Table{"*": new(Site).Compile()}
	}
	t := make(Table)
	for i := range sites {
		s := sites[i].Compile()
		for _, host := range s.Hosts {
			t[host] = s
		}
	}
	return t
}

// Find returns the site with the most specific pattern for host.
func (t Table) Find(host string) (*Policy, error) {
	if s := t["*"]; s != nil && len(t) == 1 {
		return s, nil
	}
	name := strings.TrimSuffix(message.Hostname(host), ".")
	for pattern, more := name, true; more; pattern = "*." + name {
		if s := t[Pattern(pattern)]; s != nil {
			return s, nil
		}
		_, name, more = strings.Cut(name, ".")
	}
	if s := t["*"]; s != nil {
		return s, nil
	}
	return nil, message.Fail(421, message.DestinationNotFound, "no site is configured for this host")
}

// Route returns the policy that a URL has if no condition holds.
func (t Table) Route(host, target string) (*Policy, error) {
	whole, err := t.Find(host)
	if err != nil {
		return nil, err
	}
	p, _, err := whole.routes.byPath(target)
	return p, err
}

// Chosen returns, at an egress, the policy that an ingress has chosen for a request.
func (t Table) Chosen(req *message.Request) (*Policy, error) {
	const advice = "; give both the same sites"
	whole, err := t.Find(req.Host)
	if err != nil || req.Route == siteID {
		return whole, err
	}
	if req.Route == "" {
		p, decisive, err := whole.routes.byPath(req.Target)
		if decisive {
			return nil, message.Fail(502, message.ConfigurationError,
				"the site has rules that the ingress lacks"+advice)
		}
		return p, err
	}
	for _, m := range whole.routes.matchers {
		if m.id == req.Route {
			return m.policy, nil
		}
	}
	return nil, message.Fail(502, message.ConfigurationError,
		"the ingress has chosen a route that the egress lacks"+advice)
}

// Keys returns each URL, without its scheme, under which some route may cache an object. An edge's is the first.
func (t Table) Keys(host, target string) []string {
	if whole, err := t.Find(host); err == nil && whole.IsRuled() {
		return whole.spellings(host+WithoutCMCD(target), func(p *Policy) string { return p.keyURL(host, target) })
	}
	if p, err := t.Route(host, target); err == nil {
		return []string{p.keyURL(host, target)}
	}
	return []string{host + target}
}

// Prefixes is Keys for all that starts with a target.
func (t Table) Prefixes(host, target string) []string {
	whole, err := t.Find(host)
	if err != nil {
		return []string{host + target}
	}
	return whole.spellings(host+target, func(p *Policy) string { return p.keyURL(host, "") + target })
}

// spellings returns first, and what else the site's policies make of it. After a restart, any may be the one.
func (p *Policy) spellings(first string, spell func(*Policy) string) []string {
	urls := []string{first}
	for _, part := range p.Parts() {
		if url := spell(part); !slices.Contains(urls, url) {
			urls = append(urls, url)
		}
	}
	return urls
}
