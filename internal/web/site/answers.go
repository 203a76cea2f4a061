package site

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
	"github.com/iecdn/iecdn/manifest"
)

// Answer is a response that a gateway gives by itself.
type Answer struct {
	Status   int           `yaml:"status"`
	Redirect rule.Template `yaml:"redirect"`
	Body     rule.Template `yaml:"body"`
	Type     string        `yaml:"type"`
}

// Hangup is the status that closes the connection without a response.
const Hangup = 444

// UnmarshalText reads the short form, which is a status.
func (a *Answer) UnmarshalText(text []byte) (err error) {
	a.Status, err = strconv.Atoi(string(text))
	if err != nil {
		return fmt.Errorf("%q is no status; for more, write keys such as {redirect: URL}", text)
	}
	return nil
}

// IsZero reports whether there is none.
func (a Answer) IsZero() bool { return a.Status == 0 && a.Redirect.IsZero() && a.Body.IsZero() }

// Validate checks that the parts go together.
func (a *Answer) Validate() error {
	redirects := a.Status == 0 || slices.Contains([]int{301, 302, 303, 307, 308}, a.Status)
	switch {
	case a.IsZero():
		return errors.New(`an answer needs a "status", a "redirect" or a "body"`)
	case a.Status != 0 && (a.Status < 200 || a.Status > 599):
		return errors.New("an answer's status is from 200 to 599")
	case !a.Redirect.IsZero() && (!redirects || !message.ValidTarget(a.Redirect.String())):
		return errors.New("a redirect is a URL without spaces, and has the status 301, 302, 303, 307 or 308")
	case !a.Body.IsZero() && message.Bodiless("GET", a.Status):
		return fmt.Errorf("status %d has no body", a.Status)
	case !httpguts.ValidHeaderFieldValue(a.Type):
		return errors.New(`"type" is not a media type`)
	}
	return nil
}

// ErrorPage takes the place of responses with some statuses.
type ErrorPage struct {
	Statuses []int `yaml:"statuses"`
	Answer
	// Page is a path of the site, whose response is sent instead of a body.
	Page string `yaml:"page"`
	// FromOrigin is off if only the gateway's own errors are replaced.
	FromOrigin Switch `yaml:"from_origin"`
}

// Validate checks the statuses, and that there is one page.
func (p *ErrorPage) Validate() error {
	switch {
	case len(p.Statuses) == 0 || slices.Min(p.Statuses) < 400 || slices.Max(p.Statuses) > 599:
		return errors.New(`an error page needs "statuses" from 400 to 599`)
	case p.Page == "":
		return p.Answer.Validate()
	case !strings.HasPrefix(p.Page, "/") || !message.ValidTarget(p.Page) || !p.Redirect.IsZero() || !p.Body.IsZero():
		return errors.New(`"page" is a path, and does not go with "redirect" or "body"`)
	}
	return nil
}

// Replaces reports whether the page is for a response. Own says that the gateway has made that.
func (p *ErrorPage) Replaces(status int, own bool) bool {
	return slices.Contains(p.Statuses, status) && (own || p.FromOrigin != Off)
}

// ClientRule edits the headers of responses as they leave, and is never stored.
type ClientRule struct {
	// Without Statuses, it is for all.
	Statuses []int    `yaml:"statuses"`
	Remove   []string `yaml:"remove"`
	Set      []Filled `yaml:"set"`
	Add      []Filled `yaml:"add"`
	// Expires sets Cache-Control and Expires. Zero means that clients must ask each time.
	Expires *time.Duration `yaml:"expires"`
}

// Filled is a header whose value is a template.
type Filled struct {
	Name  string
	Value rule.Template
}

func validateFilled(fields []Filled) error {
	for _, f := range fields {
		edits := Edits{Set: manifest.Header{{Name: f.Name, Value: f.Value.String()}}}
		if err := edits.validateSet(); err != nil {
			return err
		}
	}
	return nil
}

// identifies reports whether the header only tells the origin who asks, as X-Forwarded-For does. It is
// then not in the key.
func (f Filled) identifies() bool {
	is := manifest.Field{Name: f.Name}.Is
	ofAddress := slices.ContainsFunc([]string{"X-Real-IP", "X-Forwarded-For", "X-Client-IP", "True-Client-IP"}, is)
	text := f.Value.String()
	return ofAddress && text == "{client}" || text == "{request_id}" || text == "{node}"
}

// Validate refuses what would break a message.
func (r *ClientRule) Validate() error {
	if slices.ContainsFunc(r.Statuses, func(status int) bool { return status < 200 || status > 599 }) {
		return errors.New("statuses are from 200 to 599")
	}
	fields := slices.Concat(r.Set, r.Add)
	if slices.ContainsFunc(fields, func(f Filled) bool { return strings.EqualFold(f.Name, "Content-Range") }) {
		return errors.New("a rule can't set Content-Range")
	}
	return cmp.Or(validateFilled(fields), validateNames(r.Remove))
}

// Apply edits a response's headers. It lets no cache keep what the origin has meant for one client.
func (r *ClientRule) Apply(h manifest.Header, scope *rule.Scope, personal bool) manifest.Header {
	if len(r.Statuses) > 0 && !slices.Contains(r.Statuses, scope.Status) {
		return h
	}
	removal := Edits{Remove: r.Remove}
	h = slices.DeleteFunc(h, func(f manifest.Field) bool {
		needed := f.Is("Content-Range") || personal && httpcache.StatesFreshness(f)
		return removal.Removes(f) && !needed
	})
	if r.Expires != nil && !personal {
		h = withExpiry(h, *r.Expires)
	}
	for i, filled := range slices.Concat(r.Set, r.Add) {
		f := manifest.Field{Name: filled.Name, Value: strings.TrimSpace(scope.Expand(filled.Value, rule.InHeader))}
		if personal && httpcache.StatesFreshness(f) && !httpcache.ParseDirectives(f.Value).NoStore {
			continue
		}
		if i < len(r.Set) {
			h = h.Without(f.Name)
		}
		if f.Value != "" {
			h = append(h, f)
		}
	}
	return h
}

func withExpiry(h manifest.Header, lifetime time.Duration) manifest.Header {
	control := fmt.Sprint("max-age=", int64(lifetime/time.Second))
	if lifetime == 0 {
		control = "no-cache"
	}
	at := time.Now().Add(lifetime).UTC().Format(httpcache.TimeFormat)
	return h.Without("Age").With("Cache-Control", control).With("Expires", at)
}

// ForEdge returns the sites as an edge has them. It leaves to the ingress what depends on more than a path, and
// learns from each response's headers whether it may keep that.
func (l List) ForEdge() List {
	sites := slices.Clone(l)
	for i, s := range sites {
		if s.Compile().IsRuled() {
			sites[i] = Site{
				Hosts: s.Hosts, Compress: s.Compress, RateLimit: s.RateLimit, Share: s.Share, Prefetch: s.Prefetch,
				ResponseTimeout: s.ResponseTimeout, IgnoreNoCache: s.IgnoreNoCache,
			}
			continue
		}
		sites[i].ClientHeaders, sites[i].ErrorPages = nil, nil
		sites[i].Routes = slices.Clone(s.Routes)
		for j := range s.Routes {
			sites[i].Routes[j].ClientHeaders, sites[i].Routes[j].ErrorPages = nil, nil
		}
	}
	return sites
}

// ForCachesBelow returns headers that keep a cache before the gateway from giving a response to those
// whom the rules would not.
func (p *Plan) ForCachesBelow(h manifest.Header) manifest.Header {
	if !p.IsRuled() {
		return h
	}
	if p.Scope.ReadClient || !p.Signed.IsZero() || p.Bypass ||
		slices.ContainsFunc(p.CacheKey.Headers, glob.IsPattern) {
		return httpcache.ForOneClient(h)
	}
	names := slices.Concat(p.Scope.Read, p.CacheKey.Headers)
	if len(p.BypassCookies)+len(p.CacheKey.Cookies) > 0 {
		names = append(names, "Cookie")
	}
	return httpcache.AlsoVarying(h, manifest.Header{{Name: "Vary", Value: strings.Join(names, ", ")}})
}
