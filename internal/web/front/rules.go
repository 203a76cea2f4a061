package front

import (
	"cmp"
	"errors"
	"io"
	"strings"
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// applyRules chooses the route, and refuses what that does not allow.
func (x *call) applyRules() (err error) {
	req := x.req
	x.match, err = x.settings.table.Plan(req, site.Asker{Client: x.Client, Node: string(x.gateway.node.Name)})
	if err != nil {
		return err
	}
	x.Site = x.match.Policy
	if x.match.Scope != nil && req.Purpose == message.ForClient {
		x.editResponses()
	}
	if err := cmp.Or(x.limitRate(), x.checkRequest()); err != nil {
		return err
	}
	if x.match.Route != "" && (len(x.match.Filled) > 0 || x.Site.Signed.JWT.Header != "") {
		// Variants are chosen by what the origin sees. The scope keeps the request as it came.
		x.req = req.WithHeader(filled(req.Header.Without(x.Site.Signed.JWT.Header), x.match.Filled))
	}
	return nil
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
	return x.match.Refusal(req, x.Began)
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
		header, status = header.With("Location", site.ExpandURL(x.match.Scope, a.Redirect)), 302
	}
	if strings.Contains(a.Type, "html") || strings.Contains(a.Type, "xml") {
		use = rule.InHTML
	}
	body := x.match.Scope.Expand(a.Body, use)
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
