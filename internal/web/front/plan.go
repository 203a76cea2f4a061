package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// Plan returns what the sites' rules say of a request whose scheme and host are settled.
func (g *Gateway) Plan(req *message.Request) (site.Plan, error) {
	s := g.settings.Load()
	return s.table.Plan(req, site.Asker{Client: s.clientOf(req), Node: string(g.node.Name)})
}

// makePlan chooses the route and the key, and refuses what must not go on.
func (x *call) makePlan(ctx context.Context) error {
	req := x.req
	if x.hasLooped() {
		return message.Fail(508, message.LoopDetected, "the request has passed through %s before", x.settings.LoopID)
	}
	if err := x.chooseRoute(); err != nil {
		return err
	}
	if x.plan.Scope != nil && x.hasClient() {
		x.editResponses()
	}
	if err := cmp.Or(x.limitRate(), x.checkRequest()); err != nil {
		return err
	}
	if x.plan.Route != "" && (len(x.plan.Filled) > 0 || x.Site.Signed.JWT.Header != "") {
		// Variants are chosen by what the origin sees.
		x.req = req.WithHeader(filled(req.Header.Without(x.Site.Signed.JWT.Header), x.plan.Filled))
	}
	x.readDirectives(ctx)
	return nil
}

func (x *call) chooseRoute() (err error) {
	x.plan, err = x.settings.table.Plan(x.req, site.Asker{Client: x.Client, Node: string(x.gateway.node.Name)})
	if err != nil {
		return err
	}
	x.Site = x.plan.Policy
	x.useKey(x.plan.Key)
	urlID := x.base
	if x.plan.URL != x.key {
		urlID = manifest.URLID(x.plan.URL)
	}
	x.watch = x.gateway.ahead.Watch(x.req, x.Site, urlID)
	return nil
}

func (x *call) useKey(key string) { x.key, x.base = key, manifest.URLID(key) }

func (x *call) hasLooped() bool {
	loops, _ := x.req.Header.Joined("CDN-Loop")
	for member := range httpcache.Members(loops) {
		if id, _, _ := strings.Cut(member, ";"); strings.EqualFold(strings.TrimSpace(id), x.settings.LoopID) {
			return true
		}
	}
	return false
}

// readDirectives reads what the client, or an edge of ours, demands of the caches.
func (x *call) readDirectives(ctx context.Context) {
	req := x.received
	x.directives = httpcache.RequestDirectives(req.Header)
	if x.Site.IgnoreNoCache {
		x.directives.NoCache, x.directives.NoStore = false, false
	}
	var seen manifest.Position
	if text := req.Header.Get(message.PurgeHeader); text != "" {
		_, _ = fmt.Sscanf(text, "%x:%d", &seen.Epoch, &seen.Seq) // anything else asks for nothing
		x.wantsNotes = strings.HasSuffix(text, WantsNotes) && !x.gateway.Edge
	}
	// An edge that has applied a purge must not get the old object from here.
	if !x.gateway.Catalog.Feed.Reach(ctx, seen, x.Began) && httpcache.Safe(req.Method) {
		x.directives.NoStore = true
	}
}

// bypass returns why the request goes past the caches, if it does.
func (x *call) bypass() httpcache.Reason {
	req := x.req
	x.identify()
	reason := httpcache.Bypass(req.Method, req.Upgrade != "", req.Body != nil, &x.directives)
	switch {
	case req.LoggedIn:
		return httpcache.ByLogin
	case reason == httpcache.None && x.Site.Bypasses(req.Header):
		return httpcache.BySite
	}
	return reason
}

func (x *call) checkRequest() error {
	s, req := x.Site, x.req
	switch {
	case s.MaxBody > 0 && req.Body != nil && req.BodyLength > int64(s.MaxBody):
		return bodyTooLarge(s)
	case s.MaxBody > 0 && req.Body != nil:
		limited := &limitedBody{Reader: req.Body}
		limited.left.Store(int64(s.MaxBody))
		req.Body = limited
	}
	return x.plan.Refusal(req, x.Began)
}

func bodyTooLarge(s *site.Policy) error {
	return message.Fail(413, message.RequestDenied, "the request's body is larger than %s", s.MaxBody)
}

// limitedBody fails once it has more than it may, so that the origin takes no part for the whole.
type limitedBody struct {
	io.Reader
	left atomic.Int64
}

func (b *limitedBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if b.left.Add(-int64(n)) < 0 {
		return 0, errors.New("the request's body is too large")
	}
	return n, err
}

func filled(h, fields manifest.Header) manifest.Header {
	for _, f := range fields {
		h = h.Without(f.Name)
		if f.Value != "" {
			h = append(h, f)
		}
	}
	return h
}
