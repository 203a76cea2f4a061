package model

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A rule is something that a site's config can say, and that the model has to know of.
type rule string

const (
	authorizes    rule = "authorizes"
	bypassesLogin rule = "bypasses a login's cookie"
	dropsCookies  rule = "drops cookies"
	keysCookie    rule = "keys the cookie"
	ignoresQuery  rule = "ignores the query"
	ignoresHost   rule = "ignores the host"
	statesLife    rule = "states a lifetime"
	staleIfError  rule = "serves stale copies on errors"
	noPrefetch    rule = "fetches nothing ahead"
	needsToken    rule = "needs a token"
	secureOrigin  rule = "asks over HTTPS"
	refusesOthers rule = "refuses all but the gold plan"
	tellsOrigin   rule = "tells the origin the plan"
	tellsClient   rule = "tells the client his plan"
	bypasses      rule = "bypasses"
	signed        rule = "is signed"
	bucket        rule = "is a bucket"
	limited       rule = "is limited"
)

// setting is one line of a site: a key, a part of its cache_key, or a route. $NAMES stand for addresses and files.
type setting struct {
	yaml string
	says []rule
	// folder is where a route's pages are. Its rules hold only there, and it turns those in off off.
	folder string
	off    []rule
	// harmless settings can change no response, so a reload may add or remove them at no cost.
	harmless bool
}

func key(yaml string, says ...rule) setting { return setting{yaml: yaml, says: says} }
func harmless(yaml string) setting          { return setting{yaml: yaml, harmless: true} }
func route(folder, yaml string, says ...rule) setting {
	return setting{yaml: "routes: " + yaml, folder: folder, says: says}
}

const burst = 5

// settings lists all that a site may have. It gets at most one of each group, with a chance of one in so many.
func settings() []group {
	turnsOff := route("/free/", "{path: /free/, signed: false, authorize: false, stale_if_error: 0, rate_limit: false}")
	turnsOff.off = []rule{needsToken, authorizes, staleIfError}
	return []group{
		of(4, key(`bypass_cookies: "SESS*"`, bypassesLogin)),
		of(10, key("authorize: true", authorizes)),
		of(3, key("request_headers: {remove: Cookie}", dropsCookies), key("request_headers: {set: {X-Tier: a}}"),
			key("request_headers: {fill: {X-Edition: '{header.X-Plan}', X-Real-IP: '{client}'}}", tellsOrigin)),
		of(
			5,
			key("lifetimes: [{path: /, default: 1h}]", statesLife),
			key("lifetimes: [{path: /, force: 1h}]", statesLife),
		),
		of(5, key("ignore_no_cache: true")),
		of(2, key("stale_if_error: 1h", staleIfError)),
		of(6, key("stale_while_revalidate: 1h")),
		of(
			3,
			key(`response_headers: {set: {Cache-Control: "public, max-age=600"}}`, statesLife),
			key(
				"response_headers: {remove: [Surrogate-Key, Vary]}",
			),
			key("response_headers: {set: {Vary: Accept-Encoding}}"),
		),
		of(3, key(`cache_key: ignore_query: "utm*"`, ignoresQuery), key("cache_key: only_query: [page]", ignoresQuery)),
		of(5, key(`cache_key: cookies: "SESS*"`, keysCookie)),
		of(4, key("cache_key: ignore_host: true", ignoresHost)),
		of(
			3,
			key("cache_key: sort_query: true"),
			key("cache_key: ignore_origin: true"),
			key("cache_key: headers: X-Other"),
			key("cache_key: extra: '{header.X-Other}'"),
		),
		of(12, key("prefetch: false", noPrefetch)),
		of(6, key("signed: {jwt: {header: X-Token, key_file: $SECRET}}", needsToken)),
		of(4, key("ca_file: $CERT\nclient_certificate: {cert_file: $CERT, key_file: $KEY}", secureOrigin),
			key("proxy: $PLAIN"), key("host_header: client"), key("private_origins: true")),
		of(4, key("spread: true"), key("weights: [3, 1]"), key("next_origin_on: [500]")),
		of(4, key("parallel_ranges: 1"), key("parallel_ranges: 3"), key("max_connections: 500")),
		of(5, key("rewrite_locations: false"), key("ignore_surrogate_headers: true"), key("share: {storage: 90%}")),
		of(4, key("values: [{name: plan, cases: [{header: X-Plan, is: gold, gives: gold}]}]\n"+
			"client_headers: {set: {X-Plan: '{value.plan}'}}", tellsClient)),
		of(3, harmless("methods: [GET, PUT, POST, DELETE]")),
		of(4, harmless("max_body: 1MiB"), harmless("connect_timeout: 8s"), harmless("response_timeout: 90s")),
		of(4, harmless("compress: true")),
		of(5, harmless("rate_limit: {per_second: 100000}"), harmless("health: {path: /health, interval: 2s}")),
		of(5, harmless("error_pages: [{statuses: [500, 502, 504], body: sorry}]")),
		of(
			3,
			harmless("routes: {when: {header: X-Banned}, answer: 403}"),
			harmless("routes: {exact: /robots.txt, answer: 204}"),
			harmless("routes: {regex: '^/p[0-9]*[02468]$', methods: [GET, PUT, POST, DELETE]}"),
		),
		of(2, route("", "{path: [/a/, /b/, /c/], rate_limit: {per_second: 0.001, burst: 5}}", limited)),
		of(4, route("/old/", "{path: /old/, replace_path: /new/}"), route("/own/", "{path: /own/, origins: $PLAIN}")),
		of(4, route("/members/", "{path: /members/, unless: {header: X-Plan, is: gold}, answer: 402}", refusesOthers)),
		of(
			3,
			route("/gold/", "{path: /gold/, when: {header: X-Plan, is: gold}, response_headers: {set: {X-Gold: a}}}"),
			route("/set/", "{path: /set/, when: {header: X-Plan, is: gold}, origins: $PLAIN/gold}", tellsOrigin),
			route("/re/", "{regex: '^/re/(.*)', rewrite: '/plan{header.X-Plan}/{1}'}", tellsOrigin),
			route(
				"/again/",
				"{regex: '^/again/(.*)', rewrite: '/plan{header.X-Plan}/{1}', restart: true}",
				tellsOrigin,
			),
		),
		of(
			6,
			route(
				"/paid/",
				"{path: /paid/, signed: {secure_link: {digest: '{param.md5}', of: '{path} secret'}}}",
				signed,
			),
		),
		of(6, route("/api/", "{path: /api/, bypass: true}", bypasses)),
		of(
			8,
			route("/s3/", "{path: /s3/, origins: $PLAIN, bucket: {region: us-east-1, credentials_file: $AWS}}", bucket),
		),
		of(5, turnsOff),
	}
}

type group struct {
	oneIn   int
	choices []setting
}

func of(oneIn int, choices ...setting) group { return group{oneIn, choices} }

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// site is a mix of settings.
type site []setting

func drawSite(random *rand.Rand) (s site) {
	for _, g := range settings() {
		if random.IntN(g.oneIn) == 0 {
			s = append(s, oneOf(random, g.choices...))
		}
	}
	return s
}

// has reports whether a rule holds in a folder.
func (s site) has(r rule, folder string) (holds bool) {
	for _, line := range s {
		if line.folder == folder && slices.Contains(line.off, r) {
			return false
		}
		holds = holds || (line.folder == "" || line.folder == folder) && slices.Contains(line.says, r)
	}
	return holds
}

func (s site) turnsOff() bool {
	return slices.ContainsFunc(s, func(line setting) bool { return len(line.off) > 0 })
}

func (s site) folders() []string {
	folders := []string{"/"}
	for _, line := range s {
		if line.folder != "" {
			folders = append(folders, line.folder)
		}
	}
	return folders
}

// toggled returns the site without a harmless setting if it has that, and else with it.
func (s site) toggled(line setting) site {
	same := func(other setting) bool { return other.yaml == line.yaml }
	if slices.ContainsFunc(s, same) {
		return slices.DeleteFunc(slices.Clone(s), same)
	}
	return append(slices.Clone(s), line)
}

// text returns the site as an item of a config's list.
func (s site) text() string {
	origins := "[$PLAIN, $SECOND]"
	if s.has(secureOrigin, "") {
		origins = "[$SECURE, $SECOND]"
	}
	if !slices.ContainsFunc(s, func(line setting) bool { return strings.Contains("spr wei nex", line.yaml[:3]) }) {
		origins, _, _ = strings.Cut(origins[1:], ",")
	}
	lines := []string{"hosts: [site.test, www.site.test]", "origins: " + origins, "follow_redirects: 127.0.0.1"}
	var cacheKey, routes []string
	for _, line := range s {
		if part, ok := strings.CutPrefix(line.yaml, "cache_key: "); ok {
			cacheKey = append(cacheKey, part)
		} else if part, ok := strings.CutPrefix(line.yaml, "routes: "); ok {
			routes = append(routes, "\n  - "+part)
		} else {
			lines = append(lines, line.yaml)
		}
	}
	if len(cacheKey) > 0 {
		lines = append(lines, fmt.Sprintf("cache_key: {%s}", strings.Join(cacheKey, ", ")))
	}
	if len(routes) > 0 {
		lines = append(lines, "routes:"+strings.Join(routes, ""))
	}
	return "  - " + strings.ReplaceAll(strings.Join(lines, "\n"), "\n", "\n    ")
}
