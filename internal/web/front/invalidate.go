package front

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
)

// writeWait bounds how long the response to a write waits for the other gateways to learn of it.
const writeWait = time.Second

// invalidate ends the use of what a write has changed. If the pool holds that, the writer's response waits until
// all gateways know, so that his next request finds the change at any. Else they learn of it soon, since one
// of them may still have a copy of its own. Only a POST to what is absent is not logged: APIs would flood the log.
func (x *call) invalidate(ctx context.Context, target string) {
	g := x.gateway
	ctx, cancel := context.WithTimeout(ctx, writeWait)
	defer cancel()
	pooled := absent
	if g.announces() {
		pooled = x.presenceOf(ctx, target)
	}
	urls := x.settings.table.Keys(x.req.Host, target)
	for _, url := range urls {
		g.Catalog.Invalidate(url)
	}
	if g.announces() && (pooled != absent || x.req.Method != "POST" && !x.Site.Bypass) {
		g.announce(ctx, pooled >= purged, urls...)
	}
}

// announce tells all gateways that some URLs have changed. It may wait until they know, or for writeWait.
func (g *Gateway) announce(ctx context.Context, waits bool, urls ...string) {
	if waits {
		var entries []purge.Entry
		for _, url := range urls {
			entries = append(entries, purge.Entry{Mode: purge.Changed, Kind: purge.URL, Value: url})
		}
		ctx, cancel := context.WithTimeout(ctx, writeWait)
		defer cancel()
		if _, err := g.Purge(ctx, entries); err == nil {
			return
		}
	}
	for _, url := range urls {
		g.Catalog.Feed.Changed(url)
	}
}

// announces reports whether this gateway tells others of changes. The ingress behind an edge sees them too.
func (g *Gateway) announces() bool { return !g.Edge && g.Catalog.Feed != nil }

// presenceOf looks for a target of the writer's host, under each scheme and each key at once.
func (x *call) presenceOf(ctx context.Context, target string) presence {
	var results [2][3]presence
	var lookups sync.WaitGroup
	for i, scheme := range []string{"http", "https"} {
		read := x.gateway.newCall(detached(x.received), nobody{})
		read.req.Scheme, read.req.Target, read.req.Purpose = scheme, target, message.Poll
		read.Client, read.trusted = x.Client, x.trusted
		if read.chooseRoute() != nil || !read.plan.IsOnlyKey() {
			results[i][0] = unknown
		}
		if read.Site == nil || read.Site.Bypass {
			continue
		}
		read.forwarded() // before the lookups share it
		lookups.Go(func() { results[i][1] = read.findInPool(ctx, read.key) })
		if read.plan.FormerKey != "" && x.gateway.formerKeys() != routing.CurrentKeys {
			lookups.Go(func() { results[i][2] = read.findInPool(ctx, read.plan.FormerKey) })
		}
	}
	lookups.Wait()
	return max(slices.Max(results[0][:]), slices.Max(results[1][:]))
}
