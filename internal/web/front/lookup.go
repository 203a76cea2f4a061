package front

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// rememberedKeys is for how many keys a gateway knows that nothing is stored under their former ones.
const rememberedKeys = 100_000

// lookUp returns what this gateway itself has for the request, and what that is good for.
func (x *call) lookUp(ctx context.Context) (found, httpcache.Verdict) {
	x.Forward, x.Source = Hit, transport.FromIngress
	x.Stored, x.Collapsed, x.OriginStatus = false, false, 0
	if x.plan.FormerKey != "" && x.usesFormerKey(ctx) {
		x.useKey(x.plan.FormerKey)
	}
	var f found
	known := x.gateway.Catalog
	if x.hasClient() {
		f.Object, f.id = known.Lookup(x.key, x.base, x.req.Header)
	} else {
		f.Object, f.id = known.Peek(x.key, x.base, x.req.Header)
	}
	verdict := x.judge(f.Object, x.Began)
	if verdict != httpcache.Usable {
		f = x.fromReserve(f)
		verdict = x.judge(f.Object, x.Began)
	}
	if !x.accepts(verdict) && x.req.Method == "HEAD" {
		var head found
		head.Object, head.id = known.LookupHead(x.key, x.req.Header)
		if x.judge(head.Object, x.Began) == httpcache.Usable {
			return head, httpcache.Usable
		}
	}
	return f, verdict
}

// fromReserve returns the manifest that a guess has fetched for this request, or else what the catalog had.
func (x *call) fromReserve(own found) found {
	_, o := x.gateway.ahead.Find(x.base, x.req.Purpose)
	if o == nil || o.URL != x.key || !httpcache.Matches(x.req.Header, o.Manifest) {
		return own
	}
	if own.Object != nil && own.Stamp() >= o.Stamp() {
		return own
	}
	if x.hasClient() {
		x.gateway.Catalog.Put(own.id, o)
	}
	return found{Object: o, id: own.id}
}

// usesFormerKey reports whether the object goes by the key that an earlier release gives it. That is so while
// such a gateway is in the network, and afterwards for as long as a copy is stored under that key.
func (x *call) usesFormerKey(ctx context.Context) bool {
	g, keys := x.gateway, x.gateway.formerKeys()
	if keys != routing.FormerKeysStored {
		return keys == routing.FormerKeysInUse
	}
	id := manifest.URLID(x.plan.FormerKey)
	if _, unused := g.unusedKeys.Get(id); unused {
		return false
	}
	pooled := x.findInPool(ctx, x.plan.FormerKey)
	if pooled == absent || pooled == purged {
		g.unusedKeys.Set(id, struct{}{})
	}
	return pooled == present
}

func (g *Gateway) formerKeys() routing.NetworkKeys {
	if g.FormerKeys == nil {
		return routing.CurrentKeys
	}
	return g.FormerKeys()
}

// presence is what the pool holds under a key. Each value gives more reason to tell others of a write.
type presence int

const (
	absent presence = iota
	unknown
	// purged is a first variant that can't be used. Others may have been fetched since.
	purged
	present
)

// findInPool looks for the first variant under a key, fresh or not, here and in the pool. It asks no origin.
func (x *call) findInPool(ctx context.Context, key string) presence {
	g, id := x.gateway, manifest.URLID(key)
	counts := func(o *catalog.Object) bool {
		return o != nil && g.Catalog.Judge(o, nil, new(httpcache.Directives), time.Now()) != httpcache.Unusable
	}
	if head, _ := g.Catalog.LookupHead(key, x.req.Header); counts(g.Catalog.Get(id)) || counts(head) {
		return present
	}
	req := detached(x.forwarded())
	req.Header = req.Header.Without("Authorization", "Cookie").With("Cache-Control", "only-if-cached, max-stale")
	req.Purpose = message.Poll
	answer, err := g.Source.Manifest(ctx, &message.Query{
		ID: id, URL: key, Request: req, Collapse: message.Alone, Purge: g.Catalog.Feed.Position(),
	})
	switch {
	case counts(answer.Object):
		g.keep(id, answer)
		return present
	case err == nil:
		return purged
	case message.AsFailure(err).Status == 504:
		return absent
	}
	return unknown
}
