package model

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/internal/scene"
)

// crowd is clients who come at once, perhaps while a page changes.
type crowd struct {
	Visits    []visit
	Meanwhile step
}

func (c crowd) play(w *world) {
	if next, ok := c.Meanwhile.(change); ok {
		next.begin(w)
	}
	scene.Together(len(c.Visits)+1, func(i int) {
		if i < len(c.Visits) {
			w.visit(c.Visits[i])
		} else if c.Meanwhile != nil {
			c.Meanwhile.play(w)
		}
	})
	if next, ok := c.Meanwhile.(change); ok { // what was read meanwhile may have been purged
		w.locked(func() { delete(w.held, next.Visit.Page.Name) })
	}
}

// change gives a page a new edition. How is a kind of purge, the method of a write, or nothing.
type change struct {
	Visit visit
	How   string
}

func (c change) begin(w *world) {
	w.origin.add(c.Visit.Page)
	w.locked(func() {
		w.changed[c.Visit.Page.Name] = true
		delete(w.held, c.Visit.Page.Name)
	})
}

func (c change) play(w *world) {
	var pooled bool
	w.locked(func() { pooled = slices.Contains(w.held[c.Visit.Page.Name], w.object(c.Visit)) })
	c.begin(w)
	v, p := c.Visit, c.Visit.Page
	if slices.Contains([]string{"PUT", "POST", "DELETE"}, c.How) && !w.has(bucket, v) {
		c.write(w, pooled)
		return
	}
	edition := w.origin.edition(p, 1)
	urls := fmt.Sprintf(`["http://site.test%s%s", "https://WWW.site.test:443%[1]s%s"]`, p.Folder, p.Name, p.Name)
	var done bool
	switch c.How {
	case "":
		return
	case "url": // for the spellings without a query
		if done = w.purge(v.Front, `{"urls": `+urls+`}`); done {
			w.expect(v, edition, 0)
			return
		}
	case "prefix":
		done = w.purge(v.Front, `{"prefixes": `+urls+`}`)
	case "soft":
		done = w.purge(v.Front, `{"soft": true, "tags": ["tag-`+p.Name+`"]}`)
		if done && w.troubled || w.had || p.Validator == none { // a stale copy may stand in
			return
		}
	case "PURGE":
		if w.troubled { // its answer is not read for those that are away
			return
		}
		done = within(patience, func() bool {
			return w.front(v.Front).client.Do("PURGE", "/", "Surrogate-Key: tag-"+p.Name).StatusCode == 200
		})
	default:
		done = w.purge(v.Front, `{"tags": ["tag-`+p.Name+`"]}`)
	}
	if !done && !w.troubled {
		w.broke(serves, "a purge fails")
	}
	if done {
		w.locked(func() { w.oldest[p.Name] = edition })
	}
}

// write invalidates its own URL: at once if the pool holds that, and else soon at the other gateways.
func (c change) write(w *world, pooled bool) {
	v := c.Visit
	v.Method = c.How
	if r := w.ask(v); r.StatusCode != 204 {
		if !w.troubled {
			w.broke(serves, "status %d (%v) for %s", r.StatusCode, r.err, v)
		}
		return
	}
	edition := w.origin.edition(v.Page, 0)
	// The writer's own read would bring the others' copy up to date, so it does not always come first.
	if c.How == "DELETE" && !w.shape.Edge {
		if got := w.visit(c.Visit); got >= 0 && got < edition {
			w.broke(current, "edition %d after his own %s", got, v)
		}
	}
	switch {
	case w.troubled:
	case pooled:
		w.expect(c.Visit, edition, 0)
	case c.How != "POST":
		w.expect(c.Visit, edition, 8*time.Second)
	}
}

// expect checks that every front serves an edition, after at most some grace.
func (w *world) expect(v visit, edition int, grace time.Duration) {
	for range w.fronts() {
		v.Front++
		if !within(grace, func() bool { got := w.visit(v); return got < 0 || got >= edition }) {
			w.broke(current, "%s serves an edition before %d for %s", w.front(v.Front).name, edition, v)
		}
	}
}

// comeback is a client who leaves early, and another who asks a little later.
type comeback struct {
	First        visit
	Milliseconds int
	Second       visit
}

func (c comeback) play(w *world) {
	before := len(w.origin.requests())
	w.visit(c.First)
	time.Sleep(time.Duration(c.Milliseconds) * time.Millisecond)
	w.visit(c.Second)
	if p, asks := c.First.Page, w.asksFor(c.First.Page, before); p.NoLength && w.cached(c.First) && asks > 3 {
		w.broke(bounded, "two clients caused %d requests for %s", asks, p)
	}
}

func (w *world) asksFor(p *page, since int) int {
	others := func(r asked) bool { return r.name != p.Name }
	return len(slices.DeleteFunc(slices.Clone(w.origin.requests()[since:]), others))
}

// everywhere is a client who gets a new page, and then one at each front.
type everywhere struct{ First visit }

func (e everywhere) play(w *world) {
	w.visit(e.First)
	before, v := len(w.origin.requests()), e.First
	v.Header = ""
	held := slices.Contains(w.held[v.Page.Name], w.object(v))
	for v.Front = range len(w.fronts()) {
		w.visit(v)
	}
	if held && w.asksFor(v.Page, before) > 0 {
		w.broke(once, "the origin was asked again after %s", e.First)
	}
}

// download gets a new file in several parts at once, from all fronts.
type download struct {
	Visit visit
	Parts int
}

func (d download) play(w *world) {
	p := d.Visit.Page
	scene.Together(d.Parts, func(i int) {
		v := d.Visit
		v.Front += i
		if first, end := p.Size*i/d.Parts, p.Size*(i+1)/d.Parts; d.Parts > 1 && first < end {
			v.Header = fmt.Sprintf("Range: bytes=%d-%d", first, end-1)
		}
		w.visit(v)
	})
	// A slow response is left for parallel ranges, with the bytes that are on their way.
	if sent := w.origin.bytesSent(p); w.cached(d.Visit) && p.Pace != slow && sent > p.Size {
		w.broke(once, "the origin sent %d bytes for %d parts of %s", sent, d.Parts, p)
	}
}

// outage lets pages expire, harms the origin, and has every front asked for each.
type outage struct {
	How    trouble
	Visits []visit
}

func (o outage) play(w *world) {
	for _, v := range o.Visits {
		w.visit(v)
	}
	time.Sleep(1100 * time.Millisecond) // their lifetime
	w.locked(func() { w.troubled, w.had = true, true })
	mend := w.origin.suffer(w.t, o.How)
	fronts := len(w.fronts())
	scene.Together(len(o.Visits)*fronts, func(i int) {
		v := o.Visits[i/fronts]
		v.Front = i % fronts
		if i%5 == 4 {
			v.Method = "HEAD"
		}
		if !w.cached(v) && o.How == hangs { // he would wait for the site's timeout
			return
		}
		if w.visit(v) < 0 && w.cached(v) && o.How != overloaded {
			w.broke(standsIn, "%s fails while the origin %s, for %s", w.front(v.Front).name, o.How, v)
		}
	})
	mend()
	w.locked(func() { w.troubled = false })
}

// watch is a viewer of a new film.
type watch struct{ Visit visit }

func (s watch) play(w *world) {
	before, v := len(w.origin.requests()), s.Visit
	for i := range segments {
		w.origin.add(v.Page.segment(i))
	}
	w.visit(v)
	viewed := 0
	guessed := func() bool {
		return w.asksFor(s.Visit.Page.segment(viewed), before)+w.asksFor(s.Visit.Page.segment(viewed+1), before) > 0
	}
	for ; viewed < segments-2 && !guessed(); viewed++ {
		v.Page = s.Visit.Page.segment(viewed)
		w.visit(v)
	}
	// The playlist's links have no signature.
	expected := w.cached(v) && !w.has(noPrefetch, v) && !w.has(signed, v)
	if expected && !within(3*time.Second, guessed) {
		w.broke(together, "no segment is fetched ahead for %s", s.Visit)
	}
	if w.has(noPrefetch, v) && guessed() {
		w.broke(together, "a segment is fetched ahead against the site's rule, for %s", s.Visit)
	}
}

// flood is a client who asks for each path of the route with a rate limit, at one gateway.
type flood struct{ Front int }

func (f flood) play(w *world) {
	if !w.site.has(limited, "") {
		return
	}
	gateways := w.gateways()
	n := gateways[f.Front%len(gateways)]
	for _, path := range []string{"/a/x", "/b/x", "/c/x", "/a/y", "/b/y", "/c/y"} {
		passed := n.client.Get(path, "X-Token: "+token()).StatusCode != 429
		if passed != (n.flooded < burst) {
			w.broke(together, "request %d to a route with a burst of %d has passed: %t", n.flooded+1, burst, passed)
		}
		n.flooded++
	}
}

// reload adds or removes a setting that can change no response, and reads again what the caches hold.
type reload struct{ Toggles setting }

func (r reload) String() string { return r.Toggles.yaml }

func (r reload) play(w *world) {
	v := visit{
		Page: &page{
			Name:      fmt.Sprint("p", w.step*2),
			Folder:    "/",
			Kind:      common,
			Size:      100,
			Says:      "Cache-Control: max-age=600",
			Validator: strong,
			Pace:      prompt,
		},
		Method: "GET",
		Host:   scene.Host,
		Accept: "a",
	}
	w.visit(v)
	flood{}.play(w)
	before := len(w.origin.requests())
	w.site = w.site.toggled(r.Toggles)
	w.configure(w.origin.expand(w.site.text()))
	w.visit(v)
	flood{}.play(w)
	if w.cached(v) && w.asksFor(v.Page, before) > 0 {
		w.broke(once, "a page is fetched again after a reload that toggles %s", r)
	}
}

// event is planned work on the network, between the first reads of some pages and a write to one or a read of it.
type event struct {
	What  happening
	Reads []visit
	Then  change
}

type happening string

const (
	restartAll happening = "all restart in turn"
	join       happening = "one joins, or the last leaves"

	stop   happening = "one stops"
	kill   happening = "one is killed"
	freeze happening = "one freezes"
	cut    happening = "one is cut off"
	wipe   happening = "one loses its disk"
	damage happening = "one's disk is damaged"
)

func (e event) play(w *world) {
	for _, v := range append(e.Reads, e.Then.Visit) {
		w.visit(v)
	}
	switch {
	case e.What == restartAll:
		for _, n := range w.nodes {
			n.stop()
			w.start(n)
			w.settle()
		}
		if !w.shape.Disks {
			w.forget()
		}
	case w.shape.Nodes == 3 && len(w.gateways()) == 3:
		w.join()
		w.settle()
	case w.shape.Nodes == 3:
		w.leave()
		w.settle()
		w.forget() // it hands over only what it has touched since its start
	}
	for _, v := range e.Reads {
		before, held, first := len(w.origin.requests()), len(w.held[v.Page.Name]) > 0, v
		v.Header = ""
		w.visit(v)
		if held && w.asksFor(v.Page, before) > 0 {
			w.broke(once, "a page is fetched again after %s, though it was read by %s", e.What, first)
		}
	}
	e.Then.play(w)
}

func (w *world) settle() {
	if problems := w.awaitWhole(); problems != "" {
		w.broke(rests, "the network does not become whole: %s", problems)
	}
}

// fault harms one node that the network can spare, while a crowd reads and a page is purged.
type fault struct {
	What   happening
	Victim int
	Crowd  crowd
	Purge  change
}

func (f fault) play(w *world) {
	spare := slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool {
		return n.role == "edge" || n.role == "nrs" || n.role == "ingress" || w.shape.Nodes == 1
	})
	if len(spare) == 0 {
		return
	}
	n := spare[f.Victim%len(spare)]
	if w.shape.Edge && f.What != stop && n.role == "node" { // the edge would wait for it as for an origin
		f.What = kill
	}
	w.forget()
	w.locked(func() { w.troubled = true })
	w.avoid(n)
	var mend func()
	scene.Together(2, func(i int) {
		if i == 0 {
			f.Crowd.play(w)
		} else {
			mend = f.harm(w, n)
		}
	})
	if strings.Contains("PUT POST DELETE", f.Purge.How) { // a write is not repeated if its gateway can't log it
		f.Purge.How = "tag"
	}
	f.Purge.play(w)
	f.Crowd.play(w)
	mend()
	w.settle()
	w.avoid(nil)
	w.forget()
	w.locked(func() { w.troubled = false })
	for front := range w.fronts() {
		f.Purge.Visit.Front = front
		w.visit(f.Purge.Visit)
	}
	w.forget() // gateways leave a node out for some seconds after it has failed them
}

func (f fault) harm(w *world, n *node) (mend func()) {
	switch {
	case f.What == cut && n.role == "node":
		w.cut(n, true)
		return func() { w.cut(n, false) }
	case f.What == freeze || f.What == cut:
		n.Signal(syscall.SIGSTOP)
		return func() { n.Signal(syscall.SIGCONT) }
	case f.What == stop:
		n.stop()
	default:
		n.Kill()
	}
	switch f.What {
	case wipe:
		w.wipe(n)
	case damage:
		w.damage(n)
	}
	return func() { w.start(n) }
}
