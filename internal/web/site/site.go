// Package site maps host names to origins, and holds each site's rules. It
// opens no connection.
package site

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// KeepHost, as a site's HostHeader, sends the client's Host to the origin.
const KeepHost = "client"

// Site is one group of host names and its origins, as a file states them. Zero values mean the
// defaults in docs/configuration.md. Requests are served by its compiled form, the Policy.
type Site struct {
	Hosts           []Pattern     `yaml:"hosts"`
	Origins         []Origin      `yaml:"origins"`
	HostHeader      string        `yaml:"host_header"`
	CA              units.Path    `yaml:"ca_file"`
	ConnectTimeout  time.Duration `yaml:"connect_timeout"`
	ResponseTimeout time.Duration `yaml:"response_timeout"`
	MaxConnections  int           `yaml:"max_connections"`
	ParallelRanges  int           `yaml:"parallel_ranges"`
	Health          Health        `yaml:"health" or:"false"`
	Lifetimes       []Lifetime    `yaml:"lifetimes"`
	RequestHeaders  Edits         `yaml:"request_headers" or:"false"`
	ResponseHeaders Edits         `yaml:"response_headers" or:"false"`
	CacheKey        CacheKey      `yaml:"cache_key" or:"false"`
	// RewriteLocations, unless false, puts the public name in place of the origin's own.
	RewriteLocations Switch `yaml:"rewrite_locations"`
	// Spread shares URLs among the origins, instead of preferring the first.
	Spread Switch `yaml:"spread"`
	// NextOriginOn are statuses, besides 502, 503 and 504, after which the next origin is asked.
	NextOriginOn    []int     `yaml:"next_origin_on"`
	Bucket          Bucket    `yaml:"bucket" or:"false"`
	FollowRedirects []Pattern `yaml:"follow_redirects"`

	Authorize              Switch        `yaml:"authorize"`
	Bypass                 Switch        `yaml:"bypass"`
	BypassCookies          []string      `yaml:"bypass_cookies"`
	IgnoreNoCache          Switch        `yaml:"ignore_no_cache"`
	IgnoreSurrogateHeaders Switch        `yaml:"ignore_surrogate_headers"`
	StaleWhileRevalidate   time.Duration `yaml:"stale_while_revalidate"`
	StaleIfError           time.Duration `yaml:"stale_if_error"`

	Compress  Switch    `yaml:"compress"`
	Prefetch  Switch    `yaml:"prefetch"`
	RateLimit RateLimit `yaml:"rate_limit" or:"false"`
	Share     Share     `yaml:"share"`
	Routes    []Route   `yaml:"routes"`

	Weights           []int       `yaml:"weights"`
	ClientCertificate Certificate `yaml:"client_certificate" or:"false"`
	Proxy             Origin      `yaml:"proxy" or:"false"`
	PrivateOrigins    Switch      `yaml:"private_origins"`

	Values        []rule.Value `yaml:"values"`
	Methods       []string     `yaml:"methods"`
	MaxBody       units.Size   `yaml:"max_body"`
	Signed        rule.Signed  `yaml:"signed" or:"false"`
	ClientHeaders []ClientRule `yaml:"client_headers"`
	ErrorPages    []ErrorPage  `yaml:"error_pages"`
}

// Validate checks what no single field can.
func (s *Site) Validate() error {
	if len(s.Hosts) == 0 {
		return errors.New(`a site needs "hosts"`)
	}
	for i := range s.Values {
		if err := rule.CheckValues(&s.Values[i], s.Values[:i]); err != nil {
			return err
		}
	}
	for _, part := range s.Compile().Parts() {
		if err := part.validateOrigins(); err != nil {
			return err
		}
	}
	return cmp.Or(rule.CheckValues(s, s.Values), s.validateRules())
}

func (s *Site) validateRules() error {
	if len(s.ResponseHeaders.Fill) > 0 {
		return errors.New(`"response_headers" are stored for all clients, so they take no "fill"; use "client_headers"`)
	}
	if slices.ContainsFunc(s.NextOriginOn, func(status int) bool { return status < 400 || status > 599 }) {
		return errors.New("next_origin_on takes statuses from 400 to 599")
	}
	if slices.Contains(s.FollowRedirects, "*") {
		return errors.New(`follow_redirects needs host names; "*" would let an origin send the egress anywhere`)
	}
	if err := cmp.Or(validateNames(s.BypassCookies), rule.CheckMethods(s.Methods)); err != nil {
		return err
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
	if *p != "*" && (!ok || message.Hostname(host) != strings.TrimPrefix(string(*p), "*.")) {
		return fmt.Errorf(`%q is not a host name without a port, "*.name" or "*"`, text)
	}
	return nil
}

// BareName returns a host without its port and brackets.
func BareName(host string) string { return strings.Trim(message.Hostname(host), "[]") }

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
