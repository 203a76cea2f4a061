package site

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/rule"
)

// Compile returns the site's own policy, which leads to those of its routes.
func (s *Site) Compile() *Policy {
	r := new(routes)
	r.rest = &matcher{route: new(Route), form: anyPath, id: siteID, decisive: s.isDecisive()}
	r.rest.policy = r.addPolicy(s.inherit(Site{}, nil), r.rest)
	r.ruled = r.ruled || r.rest.decisive
	for i := range s.Routes {
		r.addRoute(s, i)
	}
	slices.SortStableFunc(r.matchers, func(a, b *matcher) int { return cmp.Compare(b.precedence(), a.precedence()) })
	hasPath := slices.ContainsFunc(s.Origins, func(o Origin) bool { return o.Path != "" })
	r.confinesPaths = len(s.Routes) > 0 || r.ruled || s.Bucket.Region != "" || hasPath
	return r.rest.policy
}

// addRoute gives all paths of a route one policy, unless each is a prefix to replace.
func (r *routes) addRoute(s *Site, index int) {
	route := &s.Routes[index]
	paths := slices.Concat(route.Path, route.Exact)
	if len(paths) == 0 {
		paths = []string{""}
	}
	limitScope := r.rest.policy.LimitScope
	if route.RateLimit != (RateLimit{}) {
		limitScope.route = newMatcher(route, slices.Min(paths)).id
	}
	// Egresses of the former release let no route turn a key off, and must find the same routes decisive.
	decisive := s.inherit(route.Site, nil).isDecisive() || !route.Answer.IsZero() || !route.Rewrite.IsZero()
	var p *Policy
	for _, path := range paths {
		m := newMatcher(route, path)
		if p == nil || route.ReplacePath != "" {
			p = r.addPolicy(s.inherit(route.Site, route.Stated), m)
			p.LimitScope = limitScope
			name := cmp.Or(p.replaced, strings.Join(paths, " "), route.Regex.String(), "for all paths")
			p.keys = slices.Insert(p.keys, 0, "route "+name)
		}
		m.policy, m.decisive = p, decisive || m.isConditional() || m.isExactOrRegex()
		m.name = fmt.Sprintf("route %d (%s)", index+1, cmp.Or(path, route.Regex.String(), "all paths"))
		r.matchers, r.ruled = append(r.matchers, m), r.ruled || m.decisive
		if m.form == anyPath {
			r.everywhere++
		}
	}
}

// addPolicy compiles settings that have inherited all that they will.
func (r *routes) addPolicy(s *Site, m *matcher) *Policy {
	p := &Policy{
		Origins: s.Origins, Weights: s.Weights, NextOriginOn: s.NextOriginOn, HostHeader: s.HostHeader, CA: s.CA,
		ClientCertificate: s.ClientCertificate, Proxy: s.Proxy, Bucket: s.Bucket, FollowRedirects: s.FollowRedirects,
		CacheKey: s.CacheKey, Lifetimes: s.Lifetimes, BypassCookies: s.BypassCookies,
		RequestHeaders: s.RequestHeaders, ResponseHeaders: s.ResponseHeaders,
		StaleWhileRevalidate: s.StaleWhileRevalidate, StaleIfError: s.StaleIfError,
		Spread: s.Spread == On, PrivateOrigins: s.PrivateOrigins == On, RewriteLocations: s.RewriteLocations != Off,
		Authorize: s.Authorize == On, Bypass: s.Bypass == On, IgnoreNoCache: s.IgnoreNoCache == On,
		IgnoreSurrogateHeaders: s.IgnoreSurrogateHeaders == On,

		Hosts: s.Hosts, ConnectTimeout: s.ConnectTimeout, ResponseTimeout: s.ResponseTimeout,
		MaxConnections: s.MaxConnections, ParallelRanges: s.ParallelRanges, Compress: s.Compress == On,
		Prefetch: s.Prefetch != Off, Health: s.Health, Share: s.Share, RateLimit: s.RateLimit, Values: s.Values,
		Methods: s.Methods, MaxBody: s.MaxBody, Signed: s.Signed, ClientHeaders: s.ClientHeaders,
		ErrorPages: s.ErrorPages, answer: m.route.Answer, keys: s.keys(), routes: r,
	}
	p.CacheKey.signature, p.LimitScope.site = p.Signed.Params(), p.Label()
	if m.route.ReplacePath != "" {
		p.replaced, p.replacement = m.path, m.route.ReplacePath
	}
	settings, _ := json.Marshal(p) // they hold nothing that could fail
	p.shape = sha256.Sum256(fmt.Appendf(settings, "%q %q %q", p.replaced, p.replacement, m.route.Rewrite))
	r.policies = append(r.policies, p)
	r.ruled = r.ruled || readsRequest(&p.ClientHeaders) || readsRequest(&p.ErrorPages)
	return p
}

func readsRequest[Setting any](setting *Setting) bool {
	return slices.ContainsFunc(slices.Collect(rule.Templates(setting)), rule.Template.ReadsRequest)
}

func (s *Site) isDecisive() bool {
	return len(s.Methods)+len(s.RequestHeaders.Fill) > 0 || !s.Signed.IsZero() || s.CacheKey.isDecisive() ||
		slices.ContainsFunc(s.Origins, Origin.IsClientsHost)
}

// keys lists those that are set to something.
func (s *Site) keys() (keys []string) {
	for field, value := range reflect.ValueOf(s).Elem().Fields() {
		key := field.Tag.Get("yaml")
		state, _ := reflect.TypeAssert[Switch](value)
		isSet := !value.IsZero() && (state != Off || key == "rewrite_locations")
		if isSet && key != "hosts" {
			keys = append(keys, key)
		}
	}
	return keys
}
