package site

import (
	"fmt"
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

// Table finds the site of a host. It never changes.
type Table map[Pattern]*Site

// NewTable indexes sites. Without any, every host belongs to a site without rules.
func NewTable(sites List) Table {
	if len(sites) == 0 {
		return Table{"*": new(Site)}
	}
	t := make(Table)
	for i := range sites {
		s := sites[i].withRoutes()
		for _, host := range s.Hosts {
			t[host] = s
		}
	}
	return t
}

// Find returns the site with the most specific pattern for host.
func (t Table) Find(host string) (*Site, error) {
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

// Keys returns each URL, without its scheme, under which some route may cache an object. An edge's is the first.
func (t Table) Keys(host, target string) []string {
	whole, err := t.Find(host)
	if err != nil || !whole.ruled {
		if s, err := t.Route(host, target); err == nil {
			return []string{s.keyOf(host, target)}
		}
		return []string{host + target}
	}
	keys := []string{host + WithoutCMCD(target)}
	for _, part := range whole.Parts() { // after a restart, any may be the one
		if key := part.keyOf(host, target); !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Prefixes is Keys for all that starts with a target.
func (t Table) Prefixes(host, target string) []string {
	whole, err := t.Find(host)
	ignoresHost := func(part *Site) bool { return part.CacheKey.IgnoreHost }
	if err != nil || !slices.ContainsFunc(whole.Parts(), ignoresHost) {
		return []string{host + target}
	}
	return slices.Compact([]string{host + target, whole.Label() + target})
}
