package site

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/yamlfile"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const secureLink = `signed: {secure_link: {digest: "{param.sig}", of: "{path} secret"}}`

func read[T any](t *testing.T, text string) (into T, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sites.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := yamlfile.Open(path)
	if err != nil {
		return into, err
	}
	err = yamlfile.Decode(file, &into)
	return into, err
}

func siteText(keys string) string {
	return "{hosts: [a.test, b.test], origins: 'http://origin.test', " + keys + "}"
}

func listOf(t *testing.T, keys string) List {
	t.Helper()
	list, err := read[List](t, siteText(keys))
	if err != nil {
		t.Fatal(keys, err)
	}
	return list
}

func get(host, target, header string) *message.Request {
	req := &message.Request{Method: "GET", Scheme: "http", Host: host, Target: target}
	if header != "" {
		req.Header = manifest.Header{{Name: header, Value: "1"}}
	}
	return req
}

func planOf(t *testing.T, table Table, req *message.Request) Plan {
	t.Helper()
	p, err := table.Plan(req, Asker{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// golden has what release 6522832 makes of http://b.test/d/f?z=1&sig=2 with the header X-A.
type golden struct {
	keys      string
	route     message.RouteID
	formerKey string
	// key is empty if it is still the same.
	key string
}

func goldens() []golden {
	const url = "http://b.test/d/f?z=1&sig=2"
	return []golden{
		{"compress: true", "", url, ""},
		{"methods: GET", "site", url + " site", url},
		{secureLink, "site", "http://b.test/d/f?z=1 site", "http://b.test/d/f?z=1"},
		{"cache_key: {sort_query: true}", "site", "http://b.test/d/f?sig=2&z=1 site", ""},
		{"cache_key: {ignore_host: true}", "site", "http://a.test/d/f?z=1&sig=2 site", ""},
		{"cache_key: {extra: '{header.X-A}'}", "site", url + " siteORVSwJnBAbEx_q8kxXlaahW8", ""},
		{"request_headers: {fill: {X-C: '{header.X-A}'}}", "site", url + " sitenpOkfNqddAWFBhXSjKehvFXZ", ""},
		{"routes: {path: /d/, authorize: true}", "", url, ""},
		{"routes: {path: /d/, authorize: true, methods: GET}", "13_fWFGv47XO", url + " 13_fWFGv47XO", url},
		{"routes: {when: {header: X-B}, answer: 403}", "site", url + " site", url},
		{"routes: {when: {header: X-A}, max_body: 1KiB}", "bcB2hUIzX5e_", url + " bcB2hUIzX5e_", url},
		{"routes: {when: {header: X-A}, authorize: true}", "bcB2hUIzX5e_", url + " bcB2hUIzX5e_", ""},
		{"routes: {exact: /d/f, compress: true}", "RJcJr5Dj9UW2", url + " RJcJr5Dj9UW2", url},
		{"routes: {exact: /d/f, authorize: true}", "RJcJr5Dj9UW2", url + " RJcJr5Dj9UW2", ""},
		{
			"routes: {regex: '^/d/(.*)', rewrite: '/r/{1}'}", "336-2PHx8qcL",
			url + " 336-2PHx8qcLxnKKnhFwW5La20QFb1K02hLX", "",
		},
		{"routes: {path: [/c/, /d/], origins: 'http://{host}'}", "13_fWFGv47XO", url + " 13_fWFGv47XO", ""},
		{"routes: [{path: /d/, rewrite: /e, restart: true}]", "site", url + " sitefjz3qAhdJELzfOYxYXffycup", ""},
		{
			"routes: [{path: /d/, authorize: true}, {when: {header: X-A}}]", "bcB2hUIzX5e_",
			url + " bcB2hUIzX5e_", url + " site",
		},
	}
}

func TestKeysAndRoutesOfTheFormerRelease(t *testing.T) {
	for _, g := range goldens() {
		p := planOf(t, NewTable(listOf(t, g.keys)), get("b.test", "/d/f?z=1&sig=2", "X-A"))
		key, formerKey := g.key, g.formerKey
		if key == "" {
			key, formerKey = formerKey, ""
		}
		if p.Route != g.route || p.Key != key || p.FormerKey != formerKey {
			t.Errorf("%s: route %q, key %q, former key %q", g.keys, p.Route, p.Key, p.FormerKey)
		}
	}
}

func pick(random *rand.Rand, choices ...string) string { return choices[random.IntN(len(choices))] }

func drawMatch(random *rand.Rand) string {
	return pick(random, "path: /d/", "path: [/d/, /e/]", "path: /", `path: "*f"`, "exact: /d/f", "regex: '^/e/'",
		"when: {header: X-A}", "path: /d/, when: {header: X-B}", "exact: /e/f, unless: {param: z}")
}

func drawShaping(random *rand.Rand) string {
	return pick(random, "spread: false", "host_header: other.test", "stale_if_error: 1h", "authorize: true",
		"cache_key: {ignore_query: z}", "cache_key: {ignore_host: true}", "cache_key: {extra: '{header.X-B}'}",
		"request_headers: {fill: {X-C: '{header.X-A}'}}", "response_headers: {set: {X-D: d}}")
}

func drawHarmless(random *rand.Rand) string {
	return pick(random, "methods: GET", "max_body: 1KiB", "rate_limit: {per_second: 1}", "compress: true",
		"client_headers: {set: {X-E: '{path}'}}", "error_pages: {statuses: 404, body: gone}", "prefetch: false",
		"connect_timeout: 1s", "response_timeout: 1s", strings.Replace(secureLink, "param", "header", 1))
}

// drawSite returns the keys of a site, and those of the same site with rules that can change no response.
func drawSite(random *rand.Rand) (plain, ruled string) {
	var routes, ruledRoutes []string
	for range random.IntN(5) {
		route := drawMatch(
			random,
		) + ", " + pick(
			random,
			drawShaping(random),
			drawShaping(random),
			"rewrite: '/r{path}'",
		)
		if random.IntN(8) == 0 {
			route = pick(random, "path: /g/, rewrite: /d/f, restart: true", "path: [/d/, /g/], replace_path: /r/")
		}
		routes = append(routes, "{"+route+"}")
		ruledRoutes = append(ruledRoutes, "{"+route+", "+drawHarmless(random)+"}")
	}
	added := drawMatch(random) + ", " + pick(random, "answer: 403", drawHarmless(random))
	ruledRoutes = slices.Insert(ruledRoutes, random.IntN(len(routes)+1), "{"+added+"}")
	own := drawShaping(random)
	return fmt.Sprintf("%s, routes: [%s]", own, strings.Join(routes, ", ")),
		fmt.Sprintf("%s, %s, routes: [%s]", own, drawHarmless(random), strings.Join(ruledRoutes, ", "))
}

func requests() (all []*message.Request) {
	for _, host := range []string{"a.test", "b.test"} {
		for _, target := range []string{"/d/f", "/d/f?z=1", "/d/x", "/e/f", "/e/f?z=1", "/g/f", "/x"} {
			all = append(all, get(host, target, ""), get(host, target, "X-A"), get(host, target, "X-B"))
		}
	}
	return all
}

// responseTo is all that the drawn keys let a response depend on.
func responseTo(p Plan) string {
	key := p.CacheKey
	return fmt.Sprint(p.URL, key.Target(p.Rewritten), p.Filled, p.HostHeader, p.StaleIfError, p.Authorize, key,
		p.ResponseHeaders, p.replaced, p.replacement, p.Scope != nil && p.Scope.Expand(key.Extra, 0) != "")
}

func TestOneKeyHasOneResponseAndAPurgeFindsIt(t *testing.T) {
	for seed := range uint64(300) {
		_, keys := drawSite(rand.New(rand.NewPCG(seed, 0)))
		table, responses := NewTable(listOf(t, keys)), make(map[string]string)
		for _, req := range requests() {
			p := planOf(t, table, req)
			if !p.Answer().IsZero() {
				continue
			}
			for _, key := range slices.DeleteFunc([]string{p.Key, p.FormerKey}, func(k string) bool { return k == "" }) {
				if known, found := responses[key]; found && known != responseTo(p) {
					t.Fatalf("seed %d, %s: %q stands for %s and for %s", seed, keys, key, known, responseTo(p))
				}
				responses[key] = responseTo(p)
				url := purge.WithoutScheme(key)
				covers := func(prefix string) bool { return strings.HasPrefix(url, prefix) }
				if !slices.Contains(table.Keys(req.Host, req.Target), url) ||
					!slices.ContainsFunc(table.Prefixes(req.Host, req.Target[:2]), covers) {
					t.Fatalf("seed %d, %s: a purge misses %q", seed, keys, key)
				}
			}
		}
	}
}

func TestRuleThatChangesNoResponseChangesNoKey(t *testing.T) {
	for seed := range uint64(300) {
		plain, ruled := drawSite(rand.New(rand.NewPCG(seed, 0)))
		before, after := NewTable(listOf(t, plain)), NewTable(listOf(t, ruled))
		for _, req := range requests() {
			was, is := planOf(t, before, req), planOf(t, after, req)
			// An added route has its site's settings, so where it hides another route it does change responses.
			path, _ := pathOf(req.Target)
			if is.Scope != nil {
				path, _ = pathOf(is.Scope.Path)
			}
			hides := was.routes.baseline(path).policy.shape != is.routes.baseline(path).policy.shape ||
				responseTo(was) != responseTo(is)
			if is.Answer().IsZero() && !hides && was.Key != is.Key {
				t.Fatalf("seed %d: %q under %s, but %q under %s", seed, was.Key, plain, is.Key, ruled)
			}
		}
	}
}

func TestRouteTurnsOffWhatItsSiteHasOn(t *testing.T) {
	unset := NewTable(listOf(t, "routes: {path: /d/}"))["a.test"].Parts()[1]
	for on, values := range map[string][]string{
		secureLink: {"false", "off"}, "rate_limit: {per_second: 1}": {"false"}, "spread: true": {"false"},
		"stale_if_error: 1h": {"0"}, "stale_while_revalidate: 1h": {"0"}, "max_body: 1KiB": {"0"}, "methods: GET": {"[]"},
		"bypass_cookies: a": {"[]"}, "lifetimes: {path: /, force: 1h}": {"[]"}, "bucket: {region: a}": {"false"},
		"cache_key: {sort_query: true}": {"{}", "false"}, "request_headers: {remove: A}": {"{}", "false"},
		"error_pages: {statuses: 404, body: a}": {"[]"}, "proxy: 'http://proxy.test'": {"false"},
		"health: {path: /}": {"false"}, "host_header: c.test": {`""`}, "rewrite_locations: false": {"true"},
	} {
		key, _, _ := strings.Cut(on, ":")
		for _, value := range values {
			list := listOf(t, fmt.Sprintf("%s, routes: [{path: /d/, %s: %s}, {path: /e/}]", on, key, value))
			parts := NewTable(list)["a.test"].Parts()
			if settingsOf(parts[1]) != settingsOf(unset) || settingsOf(parts[2]) == settingsOf(unset) {
				t.Errorf("%s: %s does not turn off %s for its route alone", key, value, on)
			}
			inheriting := listOf(t, on+", routes: [{path: /d/}, {path: /e/}]")
			if slices.Equal(list.Fingerprint(), inheriting.Fingerprint()) {
				t.Errorf("%s: %s leaves the fingerprint alone", key, value)
			}
		}
	}
}

func settingsOf(p *Policy) (text string) {
	for field, value := range reflect.ValueOf(p).Elem().Fields() {
		if field.IsExported() {
			text += fmt.Sprint(value, ";")
		}
	}
	return text
}

func TestOnlyFalseTurnsSignaturesOff(t *testing.T) {
	for _, value := range []string{"{}", "", "[]", `""`, "0", "true", "{jwt: {}}"} {
		if _, err := read[List](t, siteText(secureLink+", routes: {path: /d/, signed: "+value+" }")); err == nil {
			t.Errorf("signed: %s is accepted", value)
		}
	}
}

func TestPolicyHasEachKeyOfASite(t *testing.T) {
	for field := range reflect.TypeFor[Site]().Fields() {
		if _, found := reflect.TypeFor[Policy]().FieldByName(field.Name); !found && field.Name != "Routes" {
			t.Errorf("Policy lacks %s", field.Name)
		}
	}
}

func TestFingerprintIsThatOfTheFormerRelease(t *testing.T) {
	list := listOf(t, fingerprinted)
	if got := fmt.Sprintf(
		"%x",
		sha256.Sum256(list.Fingerprint()),
	); got != "606cb1c0cb540620b820adc126cc2272d7800ac14710f55976ab35aa04cf6e41" {
		t.Errorf("it is %s, of %s", got, list.Fingerprint())
	}
}

const fingerprinted = `spread: true, rewrite_locations: false, ` + secureLink +
	`, routes: [{path: /d/, rewrite_locations: true, methods: [], max_body: 0}, {exact: /e, answer: 403}]`
