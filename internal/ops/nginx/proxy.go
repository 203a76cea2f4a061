package nginx

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/web/message"
	sites "github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// serve adds the routes of those who reach the content of a location.
func (t *translator) serve(s state) {
	if !t.guard(s) {
		return
	}
	if files := first(s.location.own("try_files")); files != nil && t.Rest == "" {
		named := t.named(files.arg(len(files.args) - 1))
		if named != nil && named != s.location && len(named.own("try_files")) == 0 {
			s.location, s.settings = named, named
			t.walk(named.children, s)
			return
		}
	}
	pass := first(slices.Concat(s.settings.own("proxy_pass"), s.location.own("proxy_pass")))
	if pass == nil {
		t.leave(s)
		return
	}
	url, err := t.expandURL(pass.arg(0), s.variables)
	if t.accepts(pass, err) {
		t.proxy(pass, url, s)
	} else {
		t.answer(answer{Status: 502}, s)
	}
}

func (t *translator) named(name string) *directive {
	for _, d := range t.current.own("location") {
		if strings.HasPrefix(name, "@") && d.arg(0) == name {
			return d
		}
	}
	return nil
}

// leave gives a location without a proxy to the web server of the options, or else has it answer 404.
func (t *translator) leave(s state) {
	if t.Rest == "" {
		t.answer(answer{Status: 404}, s)
		return
	}
	s.Origins, s.HostHeader = []string{t.Rest}, sites.KeepHost
	s.Bypass = true
	t.add(s.route)
}

// proxy adds a route for each origin that a URL may name.
func (t *translator) proxy(pass *directive, url template, s state) {
	scheme, rest, _ := strings.Cut(string(url), "://")
	if scheme == "{scheme}" {
		t.proxy(pass, template("https://"+rest), s.when(condition{Scheme: "https"}))
		scheme = "http"
	}
	for _, v := range t.site.Values {
		reference := "{value." + v.Name + "}"
		if !strings.HasPrefix(rest, reference) && !strings.HasPrefix(string(url), reference) {
			continue
		}
		var tried []template
		choose := func(gives template) template {
			return template(strings.Replace(string(url), reference, string(gives), 1))
		}
		for _, c := range v.Cases {
			if !slices.Contains(tried, c.Gives) && t.routes <= maxRoutes {
				tried = append(tried, c.Gives)
				t.proxy(pass, choose(c.Gives), s.when(condition{Text: template(reference), Is: []template{c.Gives}}))
			}
		}
		t.proxy(pass, choose(v.Default), s)
		return
	}
	host, target := splitAuthority(rest)
	if !t.accepts(pass, t.origins(pass, scheme, host, &s)) {
		s.Origins, s.Weights, s.HostHeader = nil, nil, ""
		t.answer(answer{Status: 502}, s)
		return
	}
	s = aim(s, target, strings.Contains(pass.arg(0), "$"))
	t.talk(pass, &s)
	t.dress(&s)
	t.cache(s)
}

func splitAuthority(text string) (host string, target template) {
	if socket, isSocket := strings.CutPrefix(text, "unix:"); isSocket {
		file, path, _ := strings.Cut(socket, ":")
		return "unix:" + file, template(path)
	}
	text = strings.Replace(text, "{authority}", "{host}", 1)
	from := len(text) - len(strings.TrimPrefix(text, "{host}"))
	end := from + strings.IndexAny(text[from:]+"/", "/{?")
	return text[:end], template(text[end:])
}

func (t *translator) origins(pass *directive, scheme, host string, s *state) error {
	if inner := t.innerProxy(host); inner != nil {
		t.errorPages(&state{settings: inner.parent, variables: s.variables}, &s.route)
		scheme, host, _ = strings.Cut(strings.TrimSuffix(inner.arg(0), "$request_uri"), "://")
		host = strings.Replace(host, "$host", "{host}", 1)
	}
	if strings.HasPrefix(host, "{host}") {
		if slices.Contains(t.site.Hosts, "*") && len(t.Hosts) == 0 {
			t.remark(pass, "the client's host is asked only if the site lists it; name more with --hosts")
		}
		if len(t.namedHosts()) == 0 {
			return errors.New("its route answers 502 until then")
		}
		t.asksHost = true
	}
	members := []*directive{{args: []string{host}}}
	for _, upstream := range t.http.own("upstream") {
		if strings.EqualFold(upstream.arg(0), host) {
			members = upstream.own("server")
			s.HostHeader, _ = message.NormalHost("", host)
		}
	}
	for _, member := range members {
		if err := addOrigin(&s.route, scheme, member); err != nil {
			return err
		}
	}
	switch {
	case len(s.Origins) == 0:
		return fmt.Errorf("%s has no server that is up", host)
	case len(s.Origins) == 1 || slices.Max(s.Weights) == 0:
		s.Weights = nil
	}
	return nil
}

func addOrigin(r *route, scheme string, member *directive) error {
	url := scheme + "://" + member.arg(0)
	if strings.HasPrefix(member.arg(0), "unix:") {
		url = member.arg(0)
	}
	weight, _ := strconv.Atoi(member.option("weight")) // there may be none
	weight = max(weight, 1)
	switch {
	case slices.Contains(member.args, "down"):
		return nil
	case strings.ContainsAny(strings.Replace(url, "{host}", "", 1), "{$"):
		return errors.New(`"origins" are fixed, or {host}; a route with a condition can pick among them`)
	case slices.Contains(member.args, "backup"):
		weight = 0
	}
	r.Origins, r.Weights = append(r.Origins, url), append(r.Weights, weight)
	return new(sites.Origin).UnmarshalText([]byte(url))
}

// innerProxy returns the proxy_pass of a server of the same config that only passes requests on to their host.
func (t *translator) innerProxy(address string) *directive {
	port, isLocal := strings.CutPrefix(strings.Replace(address, "localhost:", "127.0.0.1:", 1), "127.0.0.1:")
	for _, s := range t.servers {
		listens := slices.ContainsFunc(s.listeners, func(l listener) bool { return l.port() == port })
		locations := slices.DeleteFunc(s.own("location"),
			func(d *directive) bool { return strings.HasPrefix(d.arg(0), "@") })
		if !isLocal || !listens || len(locations) != 1 ||
			s.holds(append(foreignAccessRules(), "deny", "return", "rewrite")...) {
			continue
		}
		pass := first(locations[0].own("proxy_pass"))
		if strings.HasSuffix(strings.TrimSuffix(pass.arg(0), "$request_uri"), "://$host") {
			return pass
		}
	}
	return nil
}

// aim sets the target for the origin. One with variables is the whole target, and another replaces the
// location's prefix.
func aim(s state, target template, hasVariables bool) state {
	prefix := prefixOf(s.location)
	path, _ := target.constant()
	query, setsQuery := s.variables["args"]
	switch {
	case target == "{target}":
		return s
	case hasVariables && target != "":
		s.Rewrite = target
		if !strings.Contains(string(target), "?") && !strings.Contains(string(target), "{target}") {
			s.Rewrite += "?"
		}
		return s
	case s.rewritten != "":
		s.Rewrite = s.rewritten
	case target == "" || path == prefix:
	case prefix == "":
		s.Rewrite = target
	case s.Path != "" && isPlain(path) && !setsQuery && strings.HasSuffix(path, "/") == strings.HasSuffix(prefix, "/"):
		s.ReplacePath = path
	default:
		s = s.when(pathMatches("(?s)^" + regexp.QuoteMeta(prefix) + "(.*)"))
		s.Rewrite = target + "{1}"
	}
	if setsQuery {
		s.Rewrite = template(strings.TrimSuffix(string(cmp.Or(s.Rewrite, "{path}")), "?{query}")) + "?" + query
	}
	return s
}

// talk sets how the origins are asked.
func (t *translator) talk(pass *directive, s *state) {
	block := s.settings
	connect, read := block.one("proxy_connect_timeout"), block.one("proxy_read_timeout")
	s.ConnectTimeout, s.ResponseTimeout = t.timeOf(connect, connect.arg(0)), t.timeOf(read, read.arg(0))
	limit := block.one("client_max_body_size")
	size, err := parseSize(cmp.Or(limit.arg(0), "1m"))
	t.accepts(limit, err)
	s.MaxBody = size
	for _, d := range block.all("proxy_redirect") {
		if d.arg(0) == "off" {
			s.RewriteLocations = "false"
		} else if d.arg(0) != "default" {
			t.remark(d, `"rewrite_locations" puts the public name in place of the origin's own, and no other`)
		}
	}
	for _, d := range block.all("proxy_next_upstream") {
		for _, arg := range d.args {
			status, _ := strconv.Atoi(strings.TrimPrefix(arg, "http_")) // the others are always on
			if status >= 400 && status <= 599 && len(s.Origins) > 1 {
				s.NextOriginOn = append(s.NextOriginOn, status)
			}
		}
	}
	if strings.HasPrefix(s.Origins[0], "https:") {
		s.CA = t.path(block.one("proxy_ssl_trusted_certificate").arg(0))
		s.ClientCertificate = certificate{
			t.path(block.one("proxy_ssl_certificate").arg(0)),
			t.path(block.one("proxy_ssl_certificate_key").arg(0)),
		}
		if block.one("proxy_ssl_verify").arg(0) != "on" {
			t.remark(pass, `the origin's certificate is always checked; "ca_file" names a private authority`)
		}
	}
	if block.one("proxy_pass_request_headers").arg(0) == "off" {
		s.RequestHeaders.Remove = append([]string{"*"}, sites.GuardedNames()...)
	}
	for _, d := range block.all("proxy_set_header") {
		t.accepts(d, t.setHeader(d.arg(0), d.arg(1), s))
	}
	t.limitRate(s)
}

// isOwnHeader reports whether a gateway sends a header by itself.
func isOwnHeader(name, text string) bool {
	usual := []string{
		"x-forwarded-for $proxy_add_x_forwarded_for", "x-forwarded-proto $scheme", "x-forwarded-host $host",
		"x-forwarded-host $http_host", "range $slice_range", "range $http_range", "if-range $http_if_range",
	}
	return slices.Contains(usual, strings.ToLower(name+" "+text)) || message.OfConnection(manifest.Field{Name: name}) ||
		strings.EqualFold(name, "Upgrade")
}

func (t *translator) setHeader(name, text string, s *state) error {
	if strings.EqualFold(name, "Host") {
		return t.setHost(text, s)
	}
	if isOwnHeader(name, text) {
		return nil
	}
	filled, err := t.expand(text, s.variables)
	fixed, isFixed := filled.constant()
	edits := &s.RequestHeaders
	isSame := func(h header) bool { return strings.EqualFold(h.name, name) }
	switch {
	case !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(string(filled)):
		return errors.New("this is no valid header")
	case slices.ContainsFunc(slices.Concat(edits.Set, edits.Fill), isSame):
		return errors.New("a header is set once, with all its values")
	case filled == "": // also after an error, so that no client can supply what the origin trusts
		edits.Remove = append(edits.Remove, name)
	case isFixed:
		edits.Set = append(edits.Set, header{name, fixed})
	case !strings.EqualFold(string(filled), "{header."+name+"}") || slices.Contains(edits.Remove, "*"):
		edits.Fill = append(edits.Fill, header{name, string(filled)})
	}
	return err
}

func (t *translator) setHost(text string, s *state) error {
	if strings.HasPrefix(text, "$proxy_host") {
		return nil
	}
	filled, err := t.expand(text, s.variables)
	host, valid := message.NormalHost("", string(filled))
	switch _, isFixed := filled.constant(); {
	case strings.HasPrefix(string(filled), "{host}") || filled == "{authority}":
		s.HostHeader = sites.KeepHost
	case err != nil || !isFixed || !valid:
		return errors.New(`"host_header" is a name, or "client"`)
	default:
		s.HostHeader = host
	}
	return nil
}
