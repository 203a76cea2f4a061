package upstream

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// trustHeadFor is how long an origin's refusal of a HEAD without credentials shows that it guards that method.
const trustHeadFor = 10 * time.Minute

// authorizeByHead spares a container registry the GET of a manifest, which it would count as a pull.
// Other origins may guard only GET, and have nothing to gain.
func (a *asking) authorizeByHead(ctx context.Context) (message.Answer, bool) {
	guarded := a.pool.Site.Authorize && a.stale != nil && a.Request.Method == "GET"
	if !guarded || !glob.Match("*/v2/*/manifests/*", a.Request.Target) || !a.Request.Header.Has("Authorization") {
		return message.Answer{}, false
	}
	head := a.Request.WithHeader(httpcache.ForWhole(normalCoding(a.Request.Header)))
	head.Method = "HEAD"
	if !a.refusesStrangers(ctx, head) {
		return message.Answer{}, false
	}
	m, resp, err := a.request(ctx, head)
	if err != nil {
		return message.Answer{}, false // the GET will tell why
	}
	_ = resp.Body.Close()
	if !a.allowsSameBytes(resp) {
		return message.Answer{}, false
	}
	return a.renew(m, resp, head.Header)
}

// refusesStrangers reports whether the origin refuses a HEAD that has no credentials.
func (a *asking) refusesStrangers(ctx context.Context, head *message.Request) bool {
	id := manifest.URLID(a.URL)
	if at, _ := a.guardsHead.Get(id); time.Since(at) < trustHeadFor {
		return true
	}
	resp, err := a.askShared(ctx, a.pool, head.WithHeader(head.Header.Without("Authorization", "Cookie")), 0)
	if err != nil {
		return false
	}
	_ = resp.Body.Close()
	refused := resp.Status == 401 || resp.Status == 403
	if refused {
		a.guardsHead.Set(id, time.Now())
	}
	return refused
}
