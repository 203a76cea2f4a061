package site

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Warning is a setting that does not do what its reader would think. Key is a dotted path within the site.
type Warning struct{ Key, Text string }

// linter gathers the warnings of a site, or of one of its routes.
type linter struct {
	prefix   string
	warnings []Warning
}

func (l *linter) warnIf(faulty bool, key, text string) {
	if faulty {
		l.warnings = append(l.warnings, Warning{l.prefix + key, text})
	}
}

func item(key string, index int) string { return key + "." + strconv.Itoa(index) }

// Lint returns the settings that can't be honoured. The caller drops those whose key the file does not state.
func (s *Site) Lint() []Warning {
	l := new(linter)
	l.rules(s, s.Compile())
	var earlier Paths
	for i := range s.Routes {
		route := &s.Routes[i]
		l.prefix = item("routes", i) + "."
		l.route(route, earlier)
		l.warnIf(!route.Answer.IsZero() && len(route.Origins) > 0, "origins", `a route with an "answer" asks no origin`)
		l.rules(&route.Site, s.inherit(route.Site, route.Stated).Compile())
		if len(route.When)+len(route.Unless) == 0 {
			earlier = append(earlier, route.Path...)
		}
	}
	return l.warnings
}

func (l *linter) route(route *Route, earlier Paths) {
	l.paths("path", route.Path)
	for i, path := range route.Path {
		l.warnIf(slices.Contains(earlier, path), item("path", i), "an earlier route has this path, and counts instead")
		l.warnIf(route.ReplacePath != "" && glob.IsPattern(path), item("path", i),
			`with "replace_path", a path is taken letter for letter`)
	}
	for i, rule := range route.Lifetimes {
		l.warnIf(len(route.Path) > 0 && !overlap(route.Path, rule.Path), item("lifetimes", i),
			"this rule never matches: its path is the client's whole path, and lies outside the route")
	}
}

// overlap reports false only if no path can match both.
func overlap(some, others Paths) bool {
	return slices.ContainsFunc(some, func(a string) bool {
		return slices.ContainsFunc(others, func(b string) bool {
			return glob.IsPattern(a) || glob.IsPattern(b) || strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
		})
	})
}

// rules checks what own states. Whole is that together with what it inherits.
func (l *linter) rules(own *Site, whole *Policy) {
	l.names("bypass_cookies", own.BypassCookies)
	l.cacheKey(&own.CacheKey)
	l.lifetimes(own.Lifetimes)
	l.edits("request_headers", &own.RequestHeaders)
	l.edits("response_headers", &own.ResponseHeaders)
	l.requestEdits(&own.RequestHeaders, whole)
	l.responseEdits(&own.ResponseHeaders)
	l.freshness(own, whole)
	l.zeros(own)
	l.warnIf(own.Prefetch == On && !whole.Prefetches(), "prefetch",
		"nothing is fetched ahead under authorize or bypass")
	if len(whole.Origins) == 0 { // an ingress or edge needs none
		return
	}
	const needsTwo = "this needs a second origin"
	l.warnIf(own.Spread == On && len(whole.Origins) == 1, "spread", needsTwo)
	l.warnIf(len(own.NextOriginOn) > 0 && len(whole.Origins) == 1, "next_origin_on", needsTwo)
	secure := slices.ContainsFunc(whole.Origins, func(o Origin) bool { return o.Scheme == "https" })
	l.warnIf(own.ClientCertificate != Certificate{} && !secure, "client_certificate", "no origin is asked over https")
	l.warnIf(own.Health.Path != "" && whole.AsksClientsHost(), "health", "an origin of {host} is not checked")
	l.warnIf(own.PrivateOrigins == On && !slices.ContainsFunc(whole.Parts(), (*Policy).AsksClientsHost),
		"private_origins", "no origin is {host}")
	l.warnIf(own.CA != "" && !secure && len(whole.FollowRedirects) == 0, "ca_file", "no origin is asked over https")
}

func (l *linter) freshness(own *Site, whole *Policy) {
	why := `nothing is stored under "bypass"`
	if whole.Authorize {
		why = `under "authorize" the origin is asked each time, so nothing is fresh or served stale`
	}
	moot := whole.Bypass || whole.Authorize
	l.warnIf(moot && len(own.Lifetimes) > 0, "lifetimes", why)
	l.warnIf(moot && own.StaleIfError > 0, "stale_if_error", why)
	l.warnIf(moot && own.StaleWhileRevalidate > 0, "stale_while_revalidate", why)
	l.warnIf(own.Authorize == On && whole.Bucket.Region != "", "authorize",
		"a bucket sees only the egress's credentials, so it lets every client through")
}

// zeros finds the keys whose 0 reads as if it lifted a limit.
func (l *linter) zeros(own *Site) {
	const text = "0 stands for the default, and does not lift the limit"
	l.warnIf(own.ConnectTimeout == 0, "connect_timeout", text)
	l.warnIf(own.ResponseTimeout == 0, "response_timeout", text)
	l.warnIf(own.MaxConnections == 0, "max_connections", text)
	l.warnIf(own.ParallelRanges == 0, "parallel_ranges", text)
}

const patternHint = `is no regular expression here; patterns have only *, ?, [a-z] and {a,b}`

func (l *linter) names(key string, names []string) {
	for i, name := range names {
		quoted := strconv.Quote(name)
		l.warnIf(glob.LooksLikeRegexp(name), item(key, i), quoted+" "+patternHint)
		l.warnIf(strings.Contains(name, ".*") && !glob.LooksLikeRegexp(name), item(key, i),
			quoted+" matches only names that have that dot; for any text, write * alone")
	}
}

func (l *linter) paths(key string, paths Paths) {
	for i, path := range paths {
		quoted := strconv.Quote(path)
		regexp := glob.LooksLikeRegexp(path) || strings.HasSuffix(path, "/.*")
		l.warnIf(regexp, item(key, i), quoted+" "+patternHint)
		l.warnIf(!glob.Valid(path), item(key, i), quoted+" has a bracket or brace that is not closed")
		l.warnIf(strings.Contains(path, "?"), item(key, i), quoted+" can't match a query; its ? is any one character")
		l.warnIf(isSeveral(path), item(key, i), quoted+" is one path; put several into a list")
	}
}

// isSeveral reports whether a value looks like a list that lacks its brackets.
func isSeveral(value string) bool {
	return strings.ContainsAny(value, ", ") && !strings.Contains(value, "{")
}

func (l *linter) cacheKey(k *CacheKey) {
	l.names("cache_key.ignore_query", k.IgnoreQuery)
	l.names("cache_key.only_query", k.OnlyQuery)
	l.names("cache_key.headers", k.Headers)
	l.names("cache_key.cookies", k.Cookies)
	for i, name := range k.IgnoreQuery {
		unmatched := strings.ContainsAny(name, "=&") || strings.HasPrefix(name, "?") || !glob.Valid(name)
		l.warnIf(unmatched || isSeveral(name), item("cache_key.ignore_query", i),
			strconv.Quote(name)+" is not the name of one parameter, or a pattern of names")
	}
	for i, name := range k.Headers {
		f := manifest.Field{Name: name}
		l.warnIf(httpcache.SetOnTheWay(f) || message.OfConnection(f), item("cache_key.headers", i),
			name+" is written anew by each gateway, so it can't select a variant; "+
				"host and scheme are always in the key")
	}
}

func (l *linter) lifetimes(rules []Lifetime) {
	for i, rule := range rules {
		l.paths(item("lifetimes", i)+".path", rule.Path)
		l.warnIf(slices.ContainsFunc(rules[:i], rule.hiddenBy), item("lifetimes", i),
			"this rule never counts, since an earlier one matches all that it does; put it first")
	}
}

func (l *Lifetime) hiddenBy(earlier Lifetime) bool {
	uncovered := func(status int) bool { return !slices.Contains(earlier.statuses(), status) }
	if slices.ContainsFunc(l.statuses(), uncovered) {
		return false
	}
	all := slices.Contains(earlier.Path, "/") || slices.Contains(earlier.Path, "*")
	return all || !slices.ContainsFunc(l.Path, func(path string) bool { return !earlier.Path.include(path) })
}

// include reports whether one of the paths surely matches all that a rule does.
func (paths Paths) include(rule string) bool {
	return slices.ContainsFunc(paths,
		func(p string) bool { return p == rule || isPrefix(p) && strings.HasPrefix(rule, p) })
}

func (l *linter) edits(key string, e *Edits) {
	variable := regexp.MustCompile(
		`\$\{?[A-Za-z_]|%\{|\{(http|remote|client)[._]|^(req|bereq|beresp|client|obj)\.(http|ip|url|hits)`)
	for _, f := range e.Set {
		l.warnIf(variable.MatchString(f.Value), key+".set."+f.Name,
			"there are no variables, so "+strconv.Quote(f.Value)+" is sent as it stands; "+
				`"fill" and "client_headers" take templates`)
		l.warnIf(glob.IsPattern(f.Name), key+".set."+f.Name, "only a name can be set, not a pattern")
	}
	l.names(key+".remove", e.Remove)
	for i, name := range e.Remove {
		at := item(key+".remove", i)
		l.warnIf(!isNamePattern(name), at, strconv.Quote(name)+" is not the name of one header, or a pattern of names")
		l.warnIf(message.OfConnection(manifest.Field{Name: name}), at,
			name+" belongs to each connection, so no rule sees it")
		for _, guarded := range GuardedNames() {
			filled := slices.ContainsFunc(e.Fill, func(f Filled) bool { return strings.EqualFold(f.Name, guarded) })
			l.warnIf(glob.MatchFold(name, guarded) && !filled && !e.Removes(manifest.Field{Name: guarded}), at,
				"a pattern does not remove "+guarded+"; name it, if it is to go")
		}
	}
}

func (l *linter) requestEdits(e *Edits, whole *Policy) {
	l.warnIf(whole.Authorize && e.Fixes("Authorization"), "request_headers",
		`the origin never sees a client's Authorization, so "authorize" can't check it`)
	l.warnIf(whole.Bucket.Region != "" && e.Set.Has("Authorization"), "request_headers",
		"the bucket's signature replaces this Authorization")
}

func (l *linter) responseEdits(e *Edits) {
	for _, f := range e.Set {
		l.warnIf(Vouches(f), "response_headers.set."+f.Name,
			f.Name+" is not set, since one value for all versions would let their bytes be mixed")
	}
	own := []string{"Via", "Age", "Date", "Cache-Status", "Proxy-Status", "Iecdn-Request-Id", "Alt-Svc"}
	for i, name := range e.Remove {
		for _, header := range own {
			l.warnIf(glob.MatchFold(name, header), item("response_headers.remove", i),
				"this removes only the origin's "+header+"; gateways add their own after the rules")
		}
		l.warnIf(strings.EqualFold(name, "Content-Range"), item("response_headers.remove", i),
			"Content-Range is not removed, since a part can't be placed without it")
	}
}
