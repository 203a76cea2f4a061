// Package site maps host names to origins, and holds each site's rules. It
// opens no connection.
package site

import (
	"errors"
	"fmt"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// KeepHost, as a site's HostHeader, sends the client's Host to the origin.
const KeepHost = "client"

// Site is one group of host names and its origins. Zero values mean the
// defaults in docs/configuration.md.
type Site struct {
	Hosts           []Pattern     `yaml:"hosts"`
	Origins         []Origin      `yaml:"origins"`
	HostHeader      string        `yaml:"host_header"`
	CA              units.Path    `yaml:"ca_file"`
	ConnectTimeout  time.Duration `yaml:"connect_timeout"`
	ResponseTimeout time.Duration `yaml:"response_timeout"`
	MaxConnections  int           `yaml:"max_connections"`
	ParallelRanges  int           `yaml:"parallel_ranges"`
	Health          Health        `yaml:"health"`
	Lifetimes       []Lifetime    `yaml:"lifetimes"`
	RequestHeaders  Edits         `yaml:"request_headers"`
	ResponseHeaders Edits         `yaml:"response_headers"`
	CacheKey        CacheKey      `yaml:"cache_key"`
	// RewriteLocations, unless false, puts the public name in place of the origin's own.
	RewriteLocations *bool `yaml:"rewrite_locations"`
	// Spread shares URLs among the origins, instead of preferring the first.
	Spread bool `yaml:"spread"`
}

// Validate checks what no single field can.
func (s *Site) Validate() error {
	if len(s.Hosts) == 0 {
		return errors.New(`a site needs "hosts"`)
	}
	if _, ok := message.NormalHost("", s.HostHeader); !ok && s.HostHeader != "" {
		return fmt.Errorf("host_header %q is neither a host name nor %q", s.HostHeader, KeepHost)
	}
	return nil
}

// Pattern is a host name without a port, "*.example.com", or "*".
type Pattern string

// UnmarshalText checks a pattern and lowers it.
func (p *Pattern) UnmarshalText(text []byte) error {
	*p = Pattern(strings.ToLower(string(text)))
	host, ok := message.NormalHost("", strings.TrimPrefix(string(*p), "*."))
	if *p != "*" && (!ok || hostname(host) != strings.TrimPrefix(string(*p), "*.")) {
		return fmt.Errorf(`%q is not a host name without a port, "*.name" or "*"`, text)
	}
	return nil
}

func hostname(host string) string {
	if at := strings.LastIndexByte(host, ':'); at > strings.LastIndexByte(host, ']') {
		return host[:at]
	}
	return host
}

// BareName returns a host without its port and brackets.
func BareName(host string) string { return strings.Trim(hostname(host), "[]") }

// Name returns the first of the site's hosts that is no pattern, or "".
func (s *Site) Name() string {
	for _, host := range s.Hosts {
		if !strings.HasPrefix(string(host), "*") {
			return string(host)
		}
	}
	return ""
}

// Origin is the scheme and host of a server.
type Origin struct{ Scheme, Host string }

// UnmarshalText reads a URL without a path.
func (o *Origin) UnmarshalText(text []byte) error {
	scheme, host, target, ok := message.SplitURL(string(text))
	*o = Origin{scheme, host}
	name, port, err := net.SplitHostPort(o.Address())
	if number, _ := strconv.Atoi(port); !ok || err != nil || name == "" || number < 1 || number > 65535 {
		return fmt.Errorf("%q is not a URL such as https://origin.example.com or http://10.0.0.5:8080", text)
	}
	if target != "/" {
		return fmt.Errorf("%q has a path; give only %s", text, o)
	}
	return nil
}

func (o Origin) String() string { return o.Scheme + "://" + o.Host }

// Address returns the host and port to dial.
func (o Origin) Address() string {
	switch {
	case hostname(o.Host) != o.Host:
		return o.Host
	case o.Scheme == "https":
		return o.Host + ":443"
	}
	return o.Host + ":80"
}

// Health is an active check of each origin. Without a path there is none.
type Health struct {
	Path     string        `yaml:"path"`
	Interval time.Duration `yaml:"interval"`
}

// Validate checks the path.
func (h *Health) Validate() error {
	if !strings.HasPrefix(h.Path, "/") || !message.ValidTarget(h.Path) {
		return fmt.Errorf("health path %q must start with / and hold no space", h.Path)
	}
	return nil
}

// Lifetime sets the freshness lifetime of the paths that it matches: those
// that start with Path or, for "*.ext", end with ".ext".
type Lifetime struct {
	Path    string         `yaml:"path"`
	Default *time.Duration `yaml:"default"`
	Force   *time.Duration `yaml:"force"`
}

// Validate checks that the rule has a path and one lifetime.
func (l *Lifetime) Validate() error {
	if !strings.HasPrefix(l.Path, "/") && !strings.HasPrefix(l.Path, "*.") || strings.LastIndex(l.Path, "*") > 0 {
		return fmt.Errorf(`path %q must be a prefix such as "/img/", or an ending such as "*.css"`, l.Path)
	}
	if (l.Default == nil) == (l.Force == nil) {
		return errors.New(`give either "default" or "force"`)
	}
	return nil
}

// Lifetime returns the lifetime that the first matching rule gives a successful
// response. Explicit says whether the origin stated one.
func (s *Site) Lifetime(target string, status int, explicit bool) (time.Duration, bool) {
	name, _, _ := strings.Cut(target, "?")
	// The origin may read "/static/../account" as another path than we do.
	if lower := strings.ToLower(
		name,
	); strings.Contains(lower, "/..") || strings.Contains(lower, "%2e") ||
		strings.Contains(lower, "%2f") {
		return 0, false
	}
	for _, rule := range s.Lifetimes {
		if ending, ok := strings.CutPrefix(
			rule.Path,
			"*",
		); !strings.HasPrefix(name, rule.Path) &&
			(!ok || !strings.HasSuffix(name, ending)) {
			continue
		}
		switch {
		case !slices.Contains([]int{200, 203, 204, 206, 301, 308}, status):
		case rule.Force != nil:
			return *rule.Force, true
		case !explicit:
			return *rule.Default, true
		}
		break
	}
	return 0, false
}

// Edits are headers to set and to remove.
type Edits struct {
	Set    manifest.Header `yaml:"set"`
	Remove []string        `yaml:"remove"`
}

// Validate refuses what would break a message.
func (e *Edits) Validate() error {
	for _, f := range e.Set {
		if !httpguts.ValidHeaderFieldName(f.Name) || !httpguts.ValidHeaderFieldValue(f.Value) ||
			message.OfConnection(f) {
			return fmt.Errorf("header %q can't be set, or has an invalid value", f.Name)
		}
	}
	return nil
}

// Apply returns h with the edits made.
func (e *Edits) Apply(h manifest.Header) manifest.Header {
	if len(e.Remove) > 0 {
		h = h.Without(e.Remove...)
	}
	for _, f := range e.Set {
		h = h.With(f.Name, f.Value)
	}
	return h
}

// CacheKey says what, besides the URL and Vary, tells objects apart.
type CacheKey struct {
	// IgnoreQuery are parameter names, in which * matches anything.
	IgnoreQuery  []string `yaml:"ignore_query"`
	Headers      []string `yaml:"headers"`
	Cookies      []string `yaml:"cookies"`
	IgnoreOrigin bool     `yaml:"ignore_origin"`
}

// Validate checks the names.
func (k *CacheKey) Validate() error {
	for _, name := range slices.Concat(k.Headers, k.Cookies) {
		if !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("%q is not a header or cookie name", name)
		}
	}
	for _, pattern := range k.IgnoreQuery {
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("%q is not a parameter name or pattern", pattern)
		}
	}
	return nil
}

// Target returns the target without the ignored query parameters.
func (k *CacheKey) Target(target string) string {
	name, query, found := strings.Cut(target, "?")
	if !found || len(k.IgnoreQuery) == 0 {
		return target
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		key, _, _ := strings.Cut(parameter, "=")
		return slices.ContainsFunc(k.IgnoreQuery, func(pattern string) bool {
			matched, _ := path.Match(pattern, key)
			return matched
		})
	})
	if len(kept) == 0 {
		return name
	}
	return name + "?" + strings.Join(kept, "&")
}

// Selecting returns the names that select a variant whatever Vary says. Origin
// is one, because some origins send Vary: Origin only to requests that have it.
func (k *CacheKey) Selecting() (names []string) {
	if !k.IgnoreOrigin {
		names = append(names, "origin")
	}
	for _, name := range k.Headers {
		names = append(names, strings.ToLower(name))
	}
	for _, name := range k.Cookies {
		names = append(names, httpcache.CookiePrefix+name)
	}
	return names
}
