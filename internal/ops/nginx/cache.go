package nginx

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
)

// cache adds the routes of a proxied location: those that go past the cache, and then the one that does not.
func (t *translator) cache(s state) {
	block := s.settings
	s.Compress = block.one("gzip").arg(0) == "on"
	passing := s
	passing.Bypass = true
	zone := block.one("proxy_cache").arg(0)
	if zone == "" || zone == "off" || !t.key(&s) {
		t.add(passing.route)
		return
	}
	var reasons []template
	for _, d := range slices.Concat(block.all("proxy_cache_bypass"), block.all("proxy_no_cache")) {
		for _, arg := range d.args {
			reason, err := t.expand(arg, s.variables)
			fixed, isFixed := reason.constant()
			if err != nil {
				t.remark(d, err.Error()+`; its route has "bypass" for all`)
			}
			if err != nil || isFixed && fixed != "" && fixed != "0" {
				t.add(passing.route)
				return
			}
			if !isFixed {
				reasons = appendNew(reasons, reason)
			}
		}
	}
	for _, reason := range reasons {
		t.add(passing.when(isSet(reason)).route)
	}
	s.IgnoreNoCache = true
	t.freshness(&s)
	t.staleness(&s, zone)
	t.add(s.route)
}

// key reports false if it can't be translated, so that nothing may be shared.
func (t *translator) key(s *state) bool {
	d := s.settings.one("proxy_cache_key")
	if query, isSet := s.variables["args"]; d == nil && isSet && query == "" {
		s.CacheKey.IgnoreQuery = []string{"*"}
	}
	if d == nil {
		return true
	}
	text, err := t.expand(d.arg(0), s.variables.with("proxy_host", "").with("proxy_port", "").with("is_args", ""))
	if err != nil {
		t.remark(d, err.Error()+`; its route has "bypass"`)
		return false
	}
	key, hasQuery := cacheKey{IgnoreHost: true}, false
	for _, piece := range strings.Split(strings.ReplaceAll(string(text), `\{`, ""), "{")[1:] {
		name, _, _ := strings.Cut(piece, "}")
		switch parameter, isParameter := strings.CutPrefix(name, "param."); {
		case name == "host" || name == "authority":
			key.IgnoreHost = false
		case name == "target" || name == "query":
			hasQuery = true
		case isParameter:
			key.OnlyQuery = appendNew(key.OnlyQuery, parameter)
		case name != "path" && name != "scheme" && name != "method":
			key.Extra += template("{" + name + "}|")
		}
	}
	switch {
	case hasQuery:
		key.OnlyQuery = nil
	case len(key.OnlyQuery) == 0:
		key.IgnoreQuery = []string{"*"}
	default:
		key.SortQuery = true
	}
	s.CacheKey = key
	return true
}

func (t *translator) freshness(s *state) {
	var ignored []string
	for _, d := range s.settings.all("proxy_ignore_headers") {
		ignored = append(ignored, strings.Fields(strings.ToLower(strings.Join(d.args, " ")))...)
		hidesCookies := slices.ContainsFunc(s.settings.all("proxy_hide_header"), func(hide *directive) bool {
			return strings.EqualFold(hide.arg(0), "Set-Cookie")
		})
		switch ignoresCookies := slices.Contains(ignored, "set-cookie"); {
		case ignoresCookies && hidesCookies:
			s.ResponseHeaders.Remove = []string{"Set-Cookie"}
		case ignoresCookies:
			t.remark(d, `a cookie is never shared; "response_headers" can remove Set-Cookie`)
		}
		if slices.Contains(ignored, "vary") {
			t.remark(d, `Vary always counts, unless "response_headers" removes it`)
		}
	}
	s.IgnoreSurrogateHeaders = slices.Contains(ignored, "x-accel-expires")
	var covered []int
	for _, d := range s.settings.all("proxy_cache_valid") {
		rule := lifetime{Default: t.timeOf(d, d.arg(len(d.args)-1))}
		for _, status := range statusesOf(d.args[:len(d.args)-1]) {
			if httpcache.MayBeStored(status) && !slices.Contains(covered, status) {
				rule.Statuses, covered = append(rule.Statuses, status), append(covered, status)
			}
		}
		if rule.Default == "" || len(rule.Statuses) == 0 {
			continue
		}
		if slices.Contains(ignored, "cache-control") {
			rule.Default, rule.Force = "", rule.Default
		}
		s.Lifetimes = append(s.Lifetimes, rule)
	}
}

func statusesOf(words []string) (statuses []int) {
	switch {
	case len(words) == 0:
		return []int{200, 301, 302}
	case slices.Contains(words, "any"):
		return []int{
			200, 203, 204, 300, 301, 302, 303, 307, 308, 400, 403, 404, 405, 410, 414, 451, 500, 501, 502, 503, 504,
		}
	}
	for _, word := range words {
		if status, err := strconv.Atoi(word); err == nil {
			statuses = append(statuses, status)
		}
	}
	return statuses
}

// staleness lets stale copies be used for as long as the zone would keep one that nobody asks for.
func (t *translator) staleness(s *state, zone string) {
	d := s.settings.one("proxy_cache_use_stale")
	if d == nil || d.arg(0) == "off" {
		return
	}
	inactive := ""
	for _, path := range t.http.own("proxy_cache_path") {
		if strings.HasPrefix(path.option("keys_zone"), zone+":") {
			inactive = path.option("inactive")
		}
	}
	for _, arg := range d.args {
		if arg == "updating" {
			s.StaleWhileRevalidate = t.timeOf(d, cmp.Or(inactive, "10m"))
		} else {
			s.StaleIfError = t.timeOf(d, cmp.Or(inactive, "10m"))
		}
	}
}
