package front

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

var errReplaced = errors.New("an error page takes the place of the response")

// editor applies a site's rules to a response as it leaves, or holds it back for an error page.
type editor struct {
	Responder
	call *call
	// forCache says that the client is a proxy, which may keep the response.
	forCache bool
	// page is set once it has replaced a response, and status is then that response's.
	page   *site.ErrorPage
	status int
	// settled says that the next response is the page itself.
	settled bool
}

func (x *call) editResponses() {
	forCache := x.plan.IsRuled() && (x.trusted || slices.ContainsFunc(x.req.Header, showsCache))
	switch page, isPage := x.responder.(underStatus); {
	case isPage: // its own route's rules count, for the status of the error
		page.Responder = &editor{Responder: page.Responder, call: x, settled: true}
		x.responder = page
	case forCache || len(x.Site.ClientHeaders)+len(x.Site.ErrorPages)+len(x.Site.Methods) > 0:
		x.editor = &editor{Responder: x.responder, call: x, forCache: forCache}
		x.responder = x.editor
	}
}

func showsCache(f manifest.Field) bool { return f.Is("Via") || f.Is("CDN-Loop") || f.Is("X-Varnish") }

func (e *editor) replaces() bool { return e.page != nil && !e.settled }

func (x *call) isReplaced() bool { return x.editor != nil && x.editor.replaces() }

func (e *editor) pageFor(status int) *site.ErrorPage {
	x := e.call
	own := x.Err != nil || !x.plan.Answer().IsZero()
	for i, page := range x.Site.ErrorPages {
		if page.Replaces(status, own) {
			return &x.Site.ErrorPages[i]
		}
	}
	return nil
}

func (e *editor) Head(status int, length int64, headers ...manifest.Header) {
	if page := e.pageFor(status); page != nil && !e.settled {
		e.page, e.status = page, status
		return
	}
	x, h := e.call, slices.Concat(headers...)
	scope := x.plan.Scope
	scope.Status, scope.CacheStatus, scope.Response = status, x.cacheWord(status), slices.Clone(h)
	if status == 405 && len(x.Site.Methods) > 0 {
		h = h.With("Allow", strings.Join(x.Site.Methods, ", "))
	}
	directives := httpcache.ResponseDirectives(h)
	for i := range x.Site.ClientHeaders {
		h = x.Site.ClientHeaders[i].Apply(h, scope, directives.Private || directives.NoStore)
	}
	if e.forCache {
		h = x.plan.ForCachesBelow(h)
	}
	// A purge names the key and the URL as given, so our edges could not find another spelling.
	if e.forCache && x.wantsNotes && purge.WithoutScheme(x.key) != x.req.Host+site.WithoutCMCD(x.req.Target) {
		h = httpcache.ForOneClient(h)
	}
	e.Responder.Head(status, length, h)
}

func (e *editor) Offer(parts [][]byte) (int, error) {
	if e.replaces() {
		return 0, errReplaced
	}
	return e.Responder.Offer(parts)
}

func (e *editor) Write(p []byte) (int, error) {
	if e.replaces() {
		return 0, errReplaced
	}
	return e.Responder.Write(p)
}

func (e *editor) Flush() error {
	if e.replaces() {
		return errReplaced
	}
	return e.Responder.Flush()
}

// cacheWord says what nginx would of a request, since that is what people look for.
func (x *call) cacheWord(status int) string {
	switch {
	case x.Forward == Bypass && x.Err != nil && status < 500 || !x.plan.Answer().IsZero():
		return ""
	case x.Reason == httpcache.ByOriginFailed && x.Status < 500:
		return "STALE"
	case x.Forward == Hit:
		return "HIT"
	case x.Forward == Bypass || x.Forward == ByMethod:
		return "BYPASS"
	case x.OriginStatus == 304:
		return "REVALIDATED"
	case x.Forward == Stale:
		return "EXPIRED"
	}
	return "MISS"
}

// sendErrorPage answers in place of a response that the editor has held back.
func (x *call) sendErrorPage(ctx context.Context) {
	e := x.editor
	e.settled, x.responder, x.Bytes = true, e, 0
	if errors.Is(x.Err, errReplaced) {
		x.Err = nil
	}
	x.plan.Scope.Status = e.status
	answer := e.page.Answer
	if answer.Redirect.IsZero() {
		answer.Status = cmp.Or(answer.Status, e.status)
	}
	if e.page.Page == "" {
		_ = x.answer(answer) // the client may be gone
		return
	}
	req := *x.plan.Scope.Request
	req.Target, req.Body, req.DeclaresEmpty, req.Upgrade = e.page.Page, nil, false, ""
	req.Header = httpcache.ForWhole(req.Header)
	if req.Method != "HEAD" {
		req.Method = "GET"
	}
	page := x.gateway.newCall(&req, underStatus{e.Responder, answer.Status})
	page.run(ctx)
	x.Status, x.Bytes, x.Aborted = answer.Status, page.Bytes, page.Aborted
}

// underStatus sends a page under the status of an error. No cache may keep it for the URL that has failed.
type underStatus struct {
	Responder
	status int
}

func (u underStatus) Head(_ int, length int64, headers ...manifest.Header) {
	h := httpcache.WithoutFreshness(slices.Concat(headers...)).Without("ETag", "Last-Modified", "Accept-Ranges", "Age")
	u.Responder.Head(u.status, length, h.With("Cache-Control", "no-store"))
}

// answer sends a response of the site's own.
func (x *call) answer(a site.Answer) error {
	x.Forward, x.Reason, x.Source = Bypass, httpcache.BySite, transport.FromIngress
	if a.Status == site.Hangup {
		x.Status, x.Aborted = a.Status, true
		x.responder.Abort()
		return nil
	}
	header, use, status := append(x.ownHeader(nil), dateField()), rule.Plain, 200
	if !a.Redirect.IsZero() {
		header, status = header.With("Location", site.ExpandURL(x.plan.Scope, a.Redirect)), 302
	}
	if strings.Contains(a.Type, "html") || strings.Contains(a.Type, "xml") {
		use = rule.InHTML
	}
	body := x.plan.Scope.Expand(a.Body, use)
	if body != "" {
		header = header.With("Content-Type", cmp.Or(a.Type, "text/plain; charset=utf-8")).
			With("X-Content-Type-Options", "nosniff")
	}
	x.Status = cmp.Or(a.Status, status)
	x.responder.Head(x.Status, int64(len(body)), header)
	if message.Bodiless(x.req.Method, x.Status) {
		return nil
	}
	return x.write([]byte(body))
}
