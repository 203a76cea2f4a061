package model

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/scene"
)

// story is all that one seed stands for.
type story struct {
	shape shape
	site  site
	steps []step
}

// shape is how the product is deployed.
type shape struct {
	// Nodes is 0 for separate roles.
	Nodes       int
	Edge, Disks bool
	// Tight caches and disks are full after a few objects.
	Tight                bool
	ChunkSize, Transport string
}

// A step plays one scene, and reports each broken promise to the world.
type step interface{ play(w *world) }

// page is how the origin answers for one name. What it says of sharing is true, under the site's keys.
type page struct {
	Name, Folder string
	Kind         kind
	Size         int
	// Says are its headers on sharing, with a | between them.
	Says                     string
	Validator                validator
	NoLength, NoRanges, Text bool
	Pace                     pace
}

type (
	kind      string
	validator string
	pace      string
)

const (
	common     kind = "common"
	negotiated kind = "negotiated" // by Accept
	personal   kind = "personal"   // by the cookie
	members    kind = "members"    // redirects those with a cookie to storage, and refuses others
	moved      kind = "moved"      // redirects to a URL with the same query
	linked     kind = "linked"     // repeats the query in a header
	film       kind = "film"       // a playlist, whose segments are common pages

	strong validator = "strong"
	weak   validator = "weak"
	none   validator = "none"

	prompt  pace = "prompt"
	lagging pace = "lagging" // the body follows its head after a while
	slow    pace = "slow"
)

// visit is one client's request.
type visit struct {
	Page   *page
	Front  int
	Method string
	// Host, Query, Cookie, Accept and Plan may select another response.
	Host, Query, Cookie, Accept, Plan string
	// Header is a range, a condition or a demand.
	Header string
	// A client may leave after so many bytes, or stall after its first.
	LeavesAfter int
	Stalls      bool
}

// author draws a story.
type author struct {
	*rand.Rand
	story
	pages []*page
}

func draw(seed uint64) story {
	a := &author{Rand: rand.New(rand.NewPCG(seed, 0))}
	a.shape = shape{
		Nodes: oneOf(a.Rand, 3, 3, 3, 3, 3, 1, 0, 0, 5), Edge: a.oneIn(5), Disks: !a.oneIn(4), Tight: a.oneIn(7),
		ChunkSize: oneOf(a.Rand, "", "", "128KiB", "512KiB"), Transport: oneOf(a.Rand, "auto", "tls", "tls"),
	}
	a.site = drawSite(a.Rand)
	for range 6 {
		a.pages = append(
			a.pages,
			a.page(oneOf(a.Rand, common, common, common, negotiated, personal, members, moved, linked)),
		)
	}
	a.steps = []step{a.crowd()}
	for range 16 {
		a.steps = append(a.steps, a.step())
	}
	return a.story
}

func (a *author) oneIn(n int) bool { return a.IntN(n) == 0 }

// size lies beside a threshold of the product, or anywhere.
func (a *author) size() int {
	const KiB, MiB = scene.KiB, scene.MiB
	if a.oneIn(2) {
		return int(math.Pow(3*MiB, 0.4+0.6*a.Float64()))
	}
	return oneOf(a.Rand, 1, 256, 16*KiB, 64*KiB, 128*KiB, 256*KiB, 512*KiB, 2*MiB, 8*MiB) + a.IntN(3) - 1
}

func (a *author) page(k kind) *page {
	p := &page{
		Name: fmt.Sprint(
			"p",
			a.Uint32(),
		),
		Folder:    oneOf(a.Rand, append(a.site.folders(), "/")...),
		Kind:      k,
		Size:      a.size(),
		Validator: oneOf(a.Rand, strong, strong, weak, none),
		Pace:      oneOf(a.Rand, prompt, prompt, lagging, slow),
		NoLength:  a.oneIn(4),
		NoRanges:  a.oneIn(5),
		Text:      a.oneIn(3),
	}
	if a.site.has(bucket, p.Folder) && k != common && k != film { // a bucket sees neither cookies nor queries
		p.Folder = "/"
	}
	lasting := oneOf(a.Rand, "Cache-Control: max-age=600", "Cache-Control: max-age=600", "Cache-Control: max-age=0",
		"CDN-Cache-Control: max-age=600")
	private := []string{"Cache-Control: private", "Cache-Control: no-store", lasting + "|Vary: Cookie"}
	if a.site.has(bypassesLogin, p.Folder) || a.site.has(keysCookie, p.Folder) {
		private = append(private, lasting, lasting)
	}
	if k == members && !a.site.has(statesLife, p.Folder) {
		private = append(private, "", "Cache-Control: no-cache")
	}
	switch k {
	case negotiated:
		p.Says = lasting + "|Vary: Accept-Encoding, Accept"
	case personal, members:
		p.Says = oneOf(a.Rand, private...)
	default:
		p.Says = lasting
	}
	return p
}

// lastingPage is one that everyone may share for long.
func (a *author) lastingPage(k kind) *page {
	p := a.page(k)
	p.Says = "Cache-Control: max-age=600"
	return p
}

// plain is a visit of a client who reads all of a page.
func (a *author) plain(p *page) visit {
	return visit{Page: p, Front: a.IntN(60), Method: "GET", Host: scene.Host, Accept: "a", Plan: "gold"}
}

func (a *author) visit(p *page) visit {
	v := a.plain(p)
	v.Method = oneOf(a.Rand, "GET", "GET", "GET", "GET", "GET", "HEAD")
	if a.oneIn(2) {
		v.Host = oneOf(a.Rand, scene.Host, "SITE.test:80", "www.site.test")
		v.Query, v.Cookie = oneOf(a.Rand, "", "utm=first", "utm=second"), oneOf(a.Rand, "", "SESS1=ann", "SESS2=bob")
		v.Accept, v.Plan = oneOf(a.Rand, "a", "b"), oneOf(a.Rand, "", "gold")
	}
	first := a.IntN(p.Size + 2)
	v.Header = oneOf(a.Rand, "", "", "", "", "Accept-Encoding: gzip", "Cache-Control: no-cache",
		`If-None-Match: "other"`, "If-None-Match: current",
		fmt.Sprintf("Range: bytes=%d-%d", first, first+a.IntN(p.Size+1)), fmt.Sprintf("Range: bytes=%d-", first),
		fmt.Sprint("Range: bytes=-", first+1))
	if a.oneIn(8) {
		v.LeavesAfter = 1 + a.IntN(p.Size+1)
	}
	v.Stalls = a.oneIn(20)
	return v
}

// firstRead gets all of a new page, perhaps with a condition that does not hold.
func (a *author) firstRead() visit {
	v := a.plain(a.lastingPage(common))
	v.Header = oneOf(a.Rand, "", `If-None-Match: "other"`, "If-Modified-Since: Mon, 01 Jan 1990 00:00:00 GMT")
	return v
}

func (a *author) crowd() crowd {
	var c crowd
	for range 4 + a.IntN(16) {
		c.Visits = append(c.Visits, a.visit(oneOf(a.Rand, a.pages...)))
	}
	return c
}

func (a *author) change() change {
	how := oneOf(a.Rand, "url", "prefix", "tag", "soft", "PURGE", "PUT", "PUT", "POST", "DELETE", "")
	return change{Visit: a.plain(oneOf(a.Rand, a.pages...)), How: how}
}

func (a *author) step() step {
	switch a.IntN(20) {
	case 0, 1:
		c := a.crowd()
		c.Meanwhile = a.change()
		return c
	case 2:
		return a.change()
	case 3, 4:
		return a.comeback()
	case 5, 6:
		first := a.firstRead()
		a.pages = append(a.pages, first.Page)
		return everywhere{First: first}
	case 7:
		p := a.lastingPage(common)
		p.Validator, p.NoLength, p.NoRanges = strong, false, false
		return download{Visit: a.plain(p), Parts: 1 + a.IntN(8)}
	case 8, 9:
		return a.outage()
	case 10, 11:
		return watch{a.plain(a.lastingPage(film))}
	case 12:
		return flood{Front: a.IntN(60)}
	case 13, 14:
		lines := slices.DeleteFunc(oneOfEach(a.Rand), func(s setting) bool { return !s.harmless })
		return reload{Toggles: oneOf(a.Rand, lines[0], oneOf(a.Rand, lines...))}
	case 15, 16:
		e := event{What: oneOf(a.Rand, restartAll, restartAll, join)}
		e.Then = change{a.plain(a.lastingPage(common)), oneOf(a.Rand, "PUT", "PUT", "POST", "DELETE")}
		for range 12 {
			e.Reads = append(e.Reads, a.firstRead())
		}
		return e
	case 17:
		c := a.crowd()
		return fault{
			What:   oneOf(a.Rand, stop, kill, kill, freeze, cut, wipe, damage),
			Victim: a.IntN(60),
			Crowd:  c,
			Purge:  a.change(),
		}
	}
	return a.crowd()
}

func oneOfEach(random *rand.Rand) (lines []setting) {
	for _, g := range settings() {
		lines = append(lines, oneOf(random, g.choices...))
	}
	return lines
}

func (a *author) comeback() comeback {
	p := a.lastingPage(common)
	p.Size, p.Pace = oneOf(a.Rand, a.size(), 8*scene.MiB), slow
	p.NoLength = a.oneIn(2)
	c := comeback{First: a.plain(p), Second: a.plain(p), Milliseconds: oneOf(a.Rand, 0, 100, 500)}
	c.First.LeavesAfter = 1 + a.IntN(min(p.Size+1, 200*scene.KiB))
	return c
}

func (a *author) outage() outage {
	o := outage{How: oneOf(a.Rand, stops, stops, hangs, fails, overloaded, hangs)}
	for range oneOf(a.Rand, 1, 4, 12, 12) {
		p := a.page(common)
		p.Size = min(p.Size, 600*scene.KiB)
		p.Says = "Cache-Control: max-age=" + oneOf(a.Rand, "1", "1", "0")
		if strings.HasSuffix(p.Says, "0") { // else it is not stored
			p.Validator = strong
		}
		if !a.site.has(staleIfError, p.Folder) {
			p.Says += ", stale-if-error=600"
		}
		v := a.plain(p)
		o.Visits = append(o.Visits, v)
		if a.oneIn(3) && !a.site.has(bucket, p.Folder) {
			p.Kind, p.Says, v.Accept = negotiated, p.Says+"|Vary: Accept", "b"
			o.Visits = append(o.Visits, v)
		}
	}
	return o
}

func (p *page) String() string {
	text := fmt.Sprintf(
		"File(%q, %d, %q) %s, %s, %s validator",
		p.Folder+p.Name,
		p.Size,
		p.Says,
		p.Kind,
		p.Pace,
		p.Validator,
	)
	for word, holds := range map[string]bool{", no length": p.NoLength, ", no ranges": p.NoRanges, ", text": p.Text} {
		if holds {
			text += word
		}
	}
	return text
}

func (v visit) String() string {
	text := fmt.Sprintf("At(%d).Do(%q, %q", v.Front, v.Method, v.Page.Folder+v.Page.Name+"?"+v.Query)
	for _, line := range []string{"Host: " + v.Host, "Cookie: " + v.Cookie, "Accept: " + v.Accept, "X-Plan: " + v.Plan, v.Header} {
		if line != "" && !strings.HasSuffix(line, " ") {
			text += fmt.Sprintf(", %q", line)
		}
	}
	text += ")"
	if v.LeavesAfter > 0 {
		text += fmt.Sprintf(".Take(%d)", v.LeavesAfter)
	}
	if v.Stalls {
		text += " stalling"
	}
	return fmt.Sprintf("\n\t%s of %s", text, v.Page)
}

func (s story) String() string {
	text := fmt.Sprintf("network %+v\nsites:\n%s\n", s.shape, s.site.text())
	for _, next := range s.steps {
		text += fmt.Sprintf("%s %+v\n", strings.TrimPrefix(fmt.Sprintf("%T", next), "model."), next)
	}
	return text
}

// shorter returns the stories that lack a part of s, those that lack most first. Failed is the step that failed.
func (s story) shorter(failed int) (stories []story) {
	s.steps = s.steps[:min(failed+1, len(s.steps))]
	for n := len(s.steps) - 1; n > 0; n /= 2 {
		for from := 0; from+n < len(s.steps); from += n {
			stories = append(stories, story{s.shape, s.site, slices.Delete(slices.Clone(s.steps), from, from+n)})
		}
	}
	for i, line := range s.site {
		if line.folder == "" && len(line.says) == 0 { // pages were drawn to suit the others
			stories = append(stories, story{s.shape, slices.Delete(slices.Clone(s.site), i, i+1), s.steps})
		}
	}
	return stories
}
