package site

import (
	"crypto/sha256"
	"encoding/base64"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
	"github.com/iecdn/iecdn/manifest"
)

// maxRestarts bounds how often the routes are tried again after a rewrite.
const maxRestarts = 10

// Plan is all that a site's rules say of one request.
type Plan struct {
	*Policy
	// Scope is nil where no rule needs one.
	Scope *rule.Scope
	// URL is the request's, without what the policy leaves out of keys. Key is what the response is cached under:
	// URL and, if that alone does not settle the response, a space and a suffix.
	URL, Key string
	// FormerKey is the key of the former release, which named the route more often. It is empty if that is Key.
	FormerKey string
	// Route is empty unless more than the path had a say. Rewritten is empty unless the origin gets another target.
	Route     message.RouteID
	Rewritten string
	// Filled are the request's headers from the site's templates. An empty one is removed.
	Filled manifest.Header
}

// Asker is who makes a request, and where.
type Asker struct {
	Client netip.Addr
	Node   string
	// Tell, if not nil, is told why each route whose path fits is taken or not.
	Tell func(string)
}

// Plan chooses the route for a request, and makes its key. Nothing else makes one.
func (t Table) Plan(req *message.Request, asker Asker) (Plan, error) {
	whole, err := t.Find(req.Host)
	if err != nil {
		return Plan{}, err
	}
	p := Plan{Policy: whole}
	var suffix, formerSuffix string
	if routes := whole.routes; routes.ruled || asker.Tell != nil && routes.confinesPaths {
		p.Scope = whole.scopeOf(req, asker)
		suffix, formerSuffix, err = p.search(asker.Tell)
	} else {
		p.Policy, _, err = routes.byPath(req.Target)
	}
	if err != nil {
		return Plan{}, err
	}
	if p.Scope == nil && len(p.ClientHeaders)+len(p.ErrorPages) > 0 {
		p.Scope = whole.scopeOf(req, asker)
	}
	if p.Scope != nil && p.Scope.Overflown {
		return Plan{}, message.TooLarge(false)
	}
	p.URL = req.Scheme + "://" + p.keyURL(req.Host, req.Target)
	p.Key = p.URL + suffix
	if formerSuffix != suffix {
		p.FormerKey = p.URL + formerSuffix
	}
	return p, nil
}

// IsOnlyKey reports whether every request for the plan's URL that reaches the cache has the plan's key.
func (p *Plan) IsOnlyKey() bool {
	if !p.routes.ruled {
		return true
	}
	path := rule.SubjectOf(decodedPath(p.Scope.Request.Target))
	baseline := p.routes.baseline(path)
	for _, m := range append([]*matcher{baseline}, p.routes.matchers...) {
		keyedFill := slices.ContainsFunc(m.policy.RequestHeaders.Fill, func(f Filled) bool { return !f.identifies() })
		varies := keyedFill || !m.policy.CacheKey.Extra.IsZero() || !m.route.Rewrite.IsZero()
		mayBeTaken := m == baseline || m.isConditional() && m.route.Answer.IsZero() && m.fits(path)
		if mayBeTaken && (varies || m.policy.shape != p.shape) {
			return false
		}
	}
	return true
}

// search takes a route, and returns what follows the URL in Key and in FormerKey.
func (p *Plan) search(tell func(string)) (suffix, formerSuffix string, err error) {
	s := search{routes: p.routes, scope: p.Scope, tell: tell}
	taken, err := p.follow(&s)
	if err != nil || !s.decisive {
		return "", "", err
	}
	p.Route = taken.id
	digest := p.fill()
	if owner, named := p.routes.keyOwner(taken, s.path); named || digest != "" {
		suffix = " " + string(owner) + digest
	}
	return suffix, " " + string(taken.id) + digest, nil
}

func (p *Policy) scopeOf(req *message.Request, asker Asker) *rule.Scope {
	_, query, _ := strings.Cut(req.Target, "?")
	return &rule.Scope{
		Request: req, Client: asker.Client, Node: asker.Node,
		Values: p.Values, Path: decodedPath(req.Target), Query: query,
	}
}

// follow goes from route to route, for as long as they restart.
func (p *Plan) follow(s *search) (*matcher, error) {
	target := p.Scope.Request.Target
	for range maxRestarts {
		taken, err := s.find(target)
		if err != nil {
			return nil, err
		}
		p.Policy = taken.policy
		if taken.route.Rewrite.IsZero() {
			return taken, nil
		}
		target = p.rewrite(taken.route.Rewrite)
		p.Rewritten = target
		if !strings.HasPrefix(target, "/") || len(target) > message.MaxTarget || hasDotSegment(target) {
			return nil, message.Fail(400, message.RequestError, "the rewritten target is no plain path, or is too long")
		}
		if !taken.route.Restart {
			return taken, nil
		}
	}
	return nil, message.Fail(500, message.ConfigurationError, "the site's routes have restarted %d times", maxRestarts)
}

// rewrite keeps the query, unless the template has its own.
func (p *Plan) rewrite(template rule.Template) string {
	target := ExpandURL(p.Scope, template)
	ownQuery := strings.Contains(template.String(), "?") || strings.Contains(template.String(), "{target}") ||
		strings.Contains(target, "?")
	if ownQuery || p.Scope.Query == "" {
		return target
	}
	return target + "?" + p.Scope.Query
}

// ExpandURL leaves no separator before a query that is empty.
func ExpandURL(scope *rule.Scope, template rule.Template) string {
	url, text := scope.Expand(template, rule.InURL), template.String()
	if strings.HasSuffix(text, "?") || strings.HasSuffix(text, "{query}") && scope.Query == "" {
		return strings.TrimRight(url, "?&")
	}
	return url
}

// fill works out the headers for the origin, and returns a digest of all that goes there beyond the URL.
func (p *Plan) fill() string {
	var keyed []byte
	if p.Rewritten != "" {
		keyed = strconv.AppendQuote(keyed, p.CacheKey.Target(p.Rewritten))
	}
	if !p.CacheKey.Extra.IsZero() {
		keyed = strconv.AppendQuote(keyed, p.Scope.Expand(p.CacheKey.Extra, rule.Plain))
	}
	for _, f := range p.RequestHeaders.Fill {
		scope := p.Scope
		if f.identifies() {
			scope = new(*scope) // so that it does not count as read
		}
		p.Filled = append(p.Filled,
			manifest.Field{Name: f.Name, Value: strings.TrimSpace(scope.Expand(f.Value, rule.InHeader))})
		if !f.identifies() {
			keyed = strconv.AppendQuote(keyed, f.Name+":"+p.Filled[len(p.Filled)-1].Value)
		}
	}
	if keyed == nil {
		return ""
	}
	sum := sha256.Sum256(keyed)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// Refusal returns why the route does not take a request's method or signature, or nil.
func (p *Plan) Refusal(req *message.Request, now time.Time) error {
	if len(p.Methods) > 0 && !rule.Allows(p.Methods, req.Method) {
		return message.Fail(405, message.RequestDenied, "the site does not take this method")
	}
	if p.Signed.IsZero() {
		return nil
	}
	return p.Signed.Check(p.Scope, now)
}
