package site

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Switch is a key that is true, false, or not stated.
type Switch int8

// On and Off are the values that a config can state.
const (
	Off Switch = -1
	On  Switch = 1
)

// UnmarshalText reads true or false.
func (s *Switch) UnmarshalText(text []byte) error {
	switch strings.ToLower(string(text)) {
	case "true", "yes", "on":
		*s = On
	case "false", "no", "off":
		*s = Off
	default:
		return fmt.Errorf("%q is neither true nor false", text)
	}
	return nil
}

// Bucket makes the origins an S3 bucket, whose requests are signed. Without a region they are none.
type Bucket struct {
	Region string `yaml:"region"`
	// Profile and CredentialsFile replace those that the AWS SDK would pick.
	Profile         string     `yaml:"profile"`
	CredentialsFile units.Path `yaml:"credentials_file"`
}

// Validate checks the region.
func (b *Bucket) Validate() error {
	if b.Region == "" {
		return errors.New(`a bucket needs its "region", such as eu-west-1; most look-alikes take us-east-1`)
	}
	return nil
}

// RateLimit bounds the requests of each client.
type RateLimit struct {
	PerSecond float64 `yaml:"per_second"`
	Burst     int     `yaml:"burst"`
}

// Validate checks the rate.
func (r *RateLimit) Validate() error {
	if r.PerSecond <= 0 || r.PerSecond > 1e6 {
		return errors.New(`rate_limit needs a "per_second" above 0, and up to a million`)
	}
	return nil
}

// Percent is a share from 1% to 100%. Zero means no limit.
type Percent uint8

// UnmarshalText reads a value such as 25%.
func (p *Percent) UnmarshalText(text []byte) error {
	digits, marked := strings.CutSuffix(string(text), "%")
	number, err := strconv.Atoi(digits)
	if !marked || err != nil || number < 1 || number > 100 {
		return fmt.Errorf("%q is not a whole share from 1%% to 100%%", text)
	}
	*p = Percent(number)
	return nil
}

// Share holds a site to a part of each store, and of an egress's fetches in progress.
type Share struct {
	Storage Percent `yaml:"storage"`
	Fetches Percent `yaml:"fetches"`
}

// Rules returns what the site adds to each of its manifests.
func (p *Policy) Rules() manifest.Rules {
	rules := manifest.Rules{
		Guarded: p.Authorize, Shared: p.HidesCredentials(), IgnoresNoCache: p.IgnoreNoCache,
		WhileRevalidating: p.StaleWhileRevalidate, IfError: p.StaleIfError, NoPrefetch: !p.Prefetch,
	}
	if p.Share.Storage > 0 {
		tag := uint16(crc32.ChecksumIEEE([]byte(p.Label())))
		rules.Quota = manifest.Quota{Tag: tag, Percent: uint8(p.Share.Storage)}
	}
	return rules
}

// HidesCredentials reports whether the origin never sees a client's Authorization.
func (p *Policy) HidesCredentials() bool {
	return p.Bucket.Region != "" || p.RequestHeaders.Fixes("Authorization")
}

// Label names the site in metrics and quotas.
func (p *Policy) Label() string {
	if len(p.Hosts) == 0 {
		return "*"
	}
	return string(p.Hosts[0])
}

// Selecting returns the names that select a variant whatever Vary says. The cookies that bypass the
// cache are among them, so that not even a gateway that lacks the site answers them from it.
func (p *Policy) Selecting() []string {
	names := p.CacheKey.Selecting()
	for _, cookie := range p.BypassCookies {
		names = append(names, httpcache.CookiePrefix+cookie)
	}
	return names
}

// Bypasses reports whether a request must go past the cache.
func (p *Policy) Bypasses(request manifest.Header) bool {
	return p.Bypass || slices.ContainsFunc(p.BypassCookies, func(name string) bool {
		return httpcache.HasCookie(request, name)
	})
}

// Follows reports whether redirects to a host are followed.
func (p *Policy) Follows(host string) bool {
	name := message.Hostname(host)
	return slices.ContainsFunc(p.FollowRedirects, func(pattern Pattern) bool {
		ending, wild := strings.CutPrefix(string(pattern), "*")
		return name == ending || wild && strings.HasSuffix(name, ending)
	})
}

// Prefetches reports whether anything may be fetched ahead of a client.
func (p *Policy) Prefetches() bool { return p.Prefetch && !p.Authorize && !p.Bypass }

// KeyedHeaders returns the request headers that are in the key, and so may reach the origin whatever they are.
func (p *Policy) KeyedHeaders() []string {
	names := slices.Clip(p.CacheKey.Headers)
	for _, f := range p.RequestHeaders.Fill {
		names = append(names, f.Name)
	}
	return names
}

// Name returns the first of the site's hosts that is no pattern, or "".
func (p *Policy) Name() string {
	for _, host := range p.Hosts {
		if !strings.HasPrefix(string(host), "*") {
			return string(host)
		}
	}
	return ""
}
