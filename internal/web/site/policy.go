package site

import (
	"crypto/sha256"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// Policy is the compiled form of a site or route, with nothing left to inherit. It never changes.
// Site says what the fields mean.
type Policy struct {
	Origins           []Origin
	Weights           []int
	NextOriginOn      []int
	HostHeader        string
	CA                units.Path
	ClientCertificate Certificate
	Proxy             Origin
	Bucket            Bucket
	FollowRedirects   []Pattern
	CacheKey          CacheKey
	Lifetimes         []Lifetime
	BypassCookies     []string

	RequestHeaders, ResponseHeaders                          Edits
	StaleWhileRevalidate, StaleIfError                       time.Duration
	Spread, PrivateOrigins, RewriteLocations                 bool
	Authorize, Bypass, IgnoreNoCache, IgnoreSurrogateHeaders bool

	// These can't change what is stored, so their tag keeps them out of the shape.
	Hosts                           []Pattern     `json:"-"`
	ConnectTimeout, ResponseTimeout time.Duration `json:"-"`
	MaxConnections, ParallelRanges  int           `json:"-"`
	Compress, Prefetch              bool          `json:"-"`
	Health                          Health        `json:"-"`
	Share                           Share         `json:"-"`
	RateLimit                       RateLimit     `json:"-"`
	LimitScope                      LimitScope    `json:"-"`
	Values                          []rule.Value  `json:"-"`
	Methods                         []string      `json:"-"`
	MaxBody                         units.Size    `json:"-"`
	Signed                          rule.Signed   `json:"-"`
	ClientHeaders                   []ClientRule  `json:"-"`
	ErrorPages                      []ErrorPage   `json:"-"`

	// shape digests all that can change a response, who may share it, or for how long.
	shape [sha256.Size]byte
	// replacement takes the place of the prefix replaced, on the way to the origin.
	replaced, replacement string
	answer                Answer
	keys                  []string
	routes                *routes
}

// LimitScope names the requests that one rate limit counts together: those of a route that states the limit, or
// else those of its site. It is the same after a reload that leaves the route alone.
type LimitScope struct {
	site  string
	route message.RouteID
}

// Parts returns the policies of the site and of its routes.
func (p *Policy) Parts() []*Policy { return p.routes.policies }

// IsRuled reports whether any rule of the site depends on more than a path.
func (p *Policy) IsRuled() bool { return p.routes.ruled }

// Answer returns the route's own, which may be zero.
func (p *Policy) Answer() Answer { return p.answer }

// Keys lists the config keys that are set, for a trace.
func (p *Policy) Keys() []string { return p.keys }
