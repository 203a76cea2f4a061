package site

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Switch is a rule that is on, off, or left to the site around a route.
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
func (s *Site) Rules() manifest.Rules {
	rules := manifest.Rules{
		Guarded: s.Authorize == On, Shared: s.HidesCredentials(), IgnoresNoCache: s.IgnoreNoCache == On,
		WhileRevalidating: s.StaleWhileRevalidate, IfError: s.StaleIfError, NoPrefetch: s.Prefetch == Off,
	}
	if s.Share.Storage > 0 {
		tag := uint16(crc32.ChecksumIEEE([]byte(s.Label())))
		rules.Quota = manifest.Quota{Tag: tag, Percent: uint8(s.Share.Storage)}
	}
	return rules
}

// HidesCredentials reports whether the origin never sees a client's Authorization.
func (s *Site) HidesCredentials() bool {
	return s.Bucket.Region != "" || s.RequestHeaders.Fixes("Authorization")
}

// Label names the site in metrics and quotas.
func (s *Site) Label() string {
	if len(s.Hosts) == 0 {
		return "*"
	}
	return string(s.Hosts[0])
}

// Selecting returns the names that select a variant whatever Vary says. The cookies that bypass the
// cache are among them, so that not even a gateway that lacks the site answers them from it.
func (s *Site) Selecting() []string {
	names := s.CacheKey.Selecting()
	for _, cookie := range s.BypassCookies {
		names = append(names, httpcache.CookiePrefix+cookie)
	}
	return names
}

// Bypasses reports whether a request must go past the cache.
func (s *Site) Bypasses(request manifest.Header) bool {
	return s.Bypass == On || slices.ContainsFunc(s.BypassCookies, func(name string) bool {
		return httpcache.HasCookie(request, name)
	})
}

// Follows reports whether redirects to a host are followed.
func (s *Site) Follows(host string) bool {
	name := message.Hostname(host)
	return slices.ContainsFunc(s.FollowRedirects, func(p Pattern) bool {
		ending, wild := strings.CutPrefix(string(p), "*")
		return name == ending || wild && strings.HasSuffix(name, ending)
	})
}

// Keys lists the config keys that are set for a site or route, for a trace.
func (s *Site) Keys() (keys []string) {
	if s.route != nil {
		keys = append(keys, "route "+cmp.Or(s.path, s.route.Regex.String(), "for all paths"))
	}
	for field, value := range reflect.ValueOf(s).Elem().Fields() {
		key := field.Tag.Get("yaml")
		if key == "" || key == "hosts" || key == "routes" || value.IsZero() {
			continue
		}
		if field.Type != reflect.TypeFor[Switch]() || Switch(value.Int()) == On {
			keys = append(keys, key)
		}
	}
	return keys
}

// Prefetches reports whether anything may be fetched ahead of a client.
func (s *Site) Prefetches() bool { return s.Prefetch != Off && s.Authorize != On && s.Bypass != On }

// KeyedHeaders returns the request headers that are in the key, and so may reach the origin whatever they are.
func (s *Site) KeyedHeaders() []string {
	names := slices.Clip(s.CacheKey.Headers)
	for _, f := range s.RequestHeaders.Fill {
		names = append(names, f.Name)
	}
	return names
}
