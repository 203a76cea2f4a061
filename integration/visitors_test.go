package integration

import (
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

// madeUpSite is a mix of a site's keys. The flags say what the config allows in so many words.
type madeUpSite struct {
	keys []string
	// ignoresQuery leaves utm out of the key, and dropsCookies keeps them from the origin.
	ignoresQuery, dropsCookies bool
	bypasses, keysCookie       bool
	authorizes                 bool
	// statesLifetime gives all that the origin does not mark as personal to everyone.
	statesLifetime bool
	// rule is what a route does to the requests that have the header X-Plan: gold.
	rule madeUpRule
}

type madeUpRule string

const (
	noRule         madeUpRule = "routes: [{path: /1}]"
	refusesOthers  madeUpRule = "routes: [{regex: '^/[01]$', unless: {header: X-Plan, is: gold}, answer: 402}]"
	setsHeader     madeUpRule = "routes: [{path: /, when: {header: X-Plan, is: gold}, request_headers: {set: {X-Edition: gold}}}]"
	fillsHeader    madeUpRule = "routes: [{path: /, request_headers: {fill: {X-Edition: '{header.X-Plan}'}}}]"
	rewritesTarget madeUpRule = "routes: [{regex: '^/(.)$', rewrite: '/{1}?{query}&edition={header.X-Plan}'}]"
	tellsClient    madeUpRule = "client_headers: {set: {X-Plan: '{header.X-Plan}'}}"
)

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func makeUpSite(random *rand.Rand) (s madeUpSite) {
	maybe := func(oneIn int, key string) bool {
		chosen := random.IntN(oneIn) == 0
		if chosen {
			s.keys = append(s.keys, key)
		}
		return chosen
	}
	s.keys = []string{follow}
	s.bypasses = maybe(3, `bypass_cookies: "SESS*"`)
	s.authorizes = maybe(6, "authorize: true")
	s.dropsCookies = maybe(8, "request_headers: {remove: Cookie}")
	s.statesLifetime = maybe(4, "lifetimes: [{path: /, "+oneOf(random, "default", "force")+": 1h}]")
	for _, key := range []string{"ignore_no_cache: true", "stale_if_error: 1h", "stale_while_revalidate: 1h"} {
		maybe(5, key)
	}
	s.rule = oneOf(random, noRule, noRule, refusesOthers, setsHeader, fillsHeader, rewritesTarget, tellsClient)
	if s.dropsCookies { // a route's request_headers would replace the site's
		s.rule = noRule
	}
	maybe(1, string(s.rule))
	s.ignoresQuery, s.keysCookie = random.IntN(2) == 0, random.IntN(5) == 0
	key := map[bool]string{true: `ignore_query: "utm*", `}[s.ignoresQuery] + map[bool]string{true: `cookies: "SESS*", `}[s.keysCookie]
	maybe(1, "cache_key: {"+key+oneOf(random, "ignore_origin: false}", "sort_query: true}"))
	maybe(2, "response_headers: "+oneOf(
		random,
		`{set: {Cache-Control: "public, max-age=600"}}`,
		"{remove: [Surrogate-Key, Vary]}",
		"{set: {Vary: Accept-Encoding}}",
		"{remove: Surrogate-Key}",
	))
	return s
}

// madeUpPage is how an origin answers for one path. What it says of sharing is true, under the site's keys.
type madeUpPage struct {
	kind string
	// said are its headers on sharing.
	said []string
	// generation counts its changes, each of which is followed by a purge.
	generation      atomic.Int64
	failing, failed atomic.Bool
}

func makeUpPage(random *rand.Rand, s madeUpSite) *madeUpPage {
	p := &madeUpPage{kind: oneOf(random, "common", "negotiated", "personal", "members", "moved", "linked")}
	lasting := oneOf(random, "Cache-Control: max-age=600", "Cache-Control: max-age=0", "CDN-Cache-Control: max-age=600")
	personal := [][]string{{"Cache-Control: private"}, {"Cache-Control: no-store"}, {lasting, "Vary: Cookie"}}
	if s.bypasses || s.keysCookie {
		personal = append(personal, []string{lasting}, []string{lasting})
	}
	switch p.kind {
	case "negotiated":
		p.said = []string{lasting, "Vary: Accept-Encoding, Accept"}
	case "personal":
		p.said = oneOf(random, personal...)
	case "members":
		if !s.statesLifetime {
			personal = append(personal, nil, []string{"Cache-Control: no-cache"})
		}
		p.said = oneOf(random, personal...)
	default:
		p.said = []string{lasting}
	}
	return p
}

// visit is what tells one request from another, and view what a visitor sees that he may care about.
type (
	visit struct{ cookie, accept, query, plan string }
	view  struct {
		status              int
		body, location, who string
	}
)

// owed returns what the origin gives a visitor, at the end of its redirects.
func (p *madeUpPage) owed(path string, v visit) view {
	body := fmt.Sprint(path, "@", p.generation.Load(), v.plan)
	switch {
	case p.kind == "negotiated":
		return view{status: 200, body: body + v.accept}
	case p.kind == "personal":
		return view{status: 200, body: body + v.cookie, who: v.cookie}
	case p.kind == "members" && v.cookie == "":
		return view{status: 403}
	case p.kind == "members":
		return view{status: 200, body: body, who: v.cookie}
	case p.kind == "moved":
		return view{status: 301, location: "http://new.test/?" + v.query}
	case p.kind == "linked":
		return view{status: 200, body: body, who: v.query}
	}
	return view{status: 200, body: body}
}

func serveTagged(w http.ResponseWriter, r *http.Request, body string) {
	tag := fmt.Sprintf(`"%x"`, body)
	w.Header().Set("ETag", tag)
	if r.Header.Get("If-None-Match") == tag {
		scene.Text(304, "", "Vary: Accept-Encoding")(w, r) // as careless origins do
		return
	}
	_, _ = io.WriteString(w, body)
}

func (p *madeUpPage) serve(storage string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if p.failing.Load() {
			p.failed.Store(true)
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		query, edition, _ := strings.Cut(r.URL.RawQuery, "&edition=")
		owed := p.owed(
			r.URL.Path,
			visit{r.Header.Get("Cookie"), r.Header.Get("Accept"), query, edition + r.Header.Get("X-Edition")},
		)
		scene.Set(w, append([]string{"Surrogate-Key: all tag" + r.URL.Path, "X-Who:" + owed.who}, p.said...)...)
		switch {
		case owed.status != 200:
			scene.Text(owed.status, "", "Location:"+owed.location)(w, r)
		case p.kind == "members":
			redirect(storage+owed.body)(w, r)
		default:
			serveTagged(w, r, owed.body)
		}
	}
}

// allowed returns the views that a visitor may get. A site that ignores his query may answer as if he had none.
func (s madeUpSite) allowed(p *madeUpPage, path string, v visit) []view {
	if s.dropsCookies {
		v.cookie = ""
	}
	if s.rule == refusesOthers && v.plan == "" && path < "/2" {
		return []view{{status: 402}}
	}
	if s.rule == noRule || s.rule == refusesOthers || s.rule == tellsClient { // the origin is not told
		v.plan = ""
	}
	views := []view{p.owed(path, v)}
	if s.ignoresQuery {
		v.query = ""
		views = append(views, p.owed(path, v))
	}
	if p.failing.Load() {
		views = append(
			views,
			view{status: 503})
	}
	if p.failed.Load() { // a failing origin is spared for a second
		views = append(views, view{status: 503, body: "iecdn: the origin has just answered this request with 503\n"})
	}
	return views
}

func TestNoVisitorGetsWhatTheOriginWouldNotGiveHim(t *testing.T) {
	t.Parallel()
	storage := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scene.Set(w, "Cache-Control: max-age=600")
		serveTagged(w, r, r.URL.Path)
	})
	origin := scene.NewOrigin(t)
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", trustLoopback)
	clients := []*scene.Client{net.Client, net.At("lyon"), net.Edge("edge", []string{"paris"})}
	sites, err := strconv.ParseUint(cmp.Or(os.Getenv("IECDN_TEST_SITES"), "60"), 10, 64)
	scene.Must(t, err)
	for seed := range sites {
		random := rand.New(rand.NewPCG(seed, 0))
		s := makeUpSite(random)
		adjust := rules(t, origin.URL, strings.Join(s.keys, ", "))
		for name := range net.Nodes {
			net.Reload(name, adjust)
		}
		pages := make([]*madeUpPage, 4)
		for i := range pages {
			pages[i] = makeUpPage(random, s)
			origin.Handle(fmt.Sprint("/", i), pages[i].serve(storage.URL))
		}
		host := fmt.Sprintf("Host: s%d.test", seed)
		for range 100 {
			i := random.IntN(len(pages))
			if fault := s.step(random, oneOf(random, clients...), pages[i], fmt.Sprint("/", i), host); fault != "" {
				t.Errorf(
					"seed %d: %s page that says %q, under %q: %s",
					seed,
					pages[i].kind,
					pages[i].said,
					s.keys,
					fault,
				)
				break
			}
		}
	}
}

// step lets one thing happen to a page, and says what was wrong, if anything.
func (s madeUpSite) step(random *rand.Rand, client *scene.Client, p *madeUpPage, path, host string) string {
	switch random.IntN(20) {
	case 0:
		p.generation.Add(1)
		how := oneOf(
			random,
			[]string{"/", "Surrogate-Key: tag" + path},
			[]string{"/", "xkey: all"},
			[]string{path + "*"},
		)
		client.Do("PURGE", how[0], append(how[1:], host)...).Is(200)
		return ""
	case 1, 2:
		p.failing.Store(!p.failing.Load() && random.IntN(2) == 0)
		return ""
	}
	v := visit{
		oneOf(random, "", "SESS1=ann", "SESS2=bob"),
		oneOf(random, "a", "b"),
		oneOf(random, "", "utm=first", "utm=second"),
		oneOf(random, "", "gold"),
	}
	demand := oneOf(random, "A: b", "A: b", "Cache-Control: no-cache")
	got := client.Get(
		strings.TrimSuffix(path+"?"+v.query, "?"),
		host,
		"Cookie:"+v.cookie,
		"Accept: "+v.accept,
		"X-Plan:"+v.plan,
		demand,
	)
	if told := got.Header.Get("X-Plan"); s.rule == tellsClient && told != v.plan {
		return fmt.Sprintf("%+v was told the plan %q", v, told)
	}
	seen := view{got.StatusCode, string(got.Data), got.Header.Get("Location"), got.Header.Get("X-Who")}
	if allowed := s.allowed(p, path, v); !slices.Contains(allowed, seen) {
		return fmt.Sprintf("%+v got %+v, not one of %+v (%s)", v, seen, allowed, got.Header.Values("Cache-Status"))
	}
	return ""
}
