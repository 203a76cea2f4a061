package front

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/manifest"
)

// PurgeHeader tells an ingress how far an edge has applied the purge log.
const PurgeHeader = "Iecdn-Purge-Position"

// WantsNotes follows the position in PurgeHeader, if the edge reads the notes of a response.
const WantsNotes = ";notes"

// admit refuses what must not go on, and names the object.
func (x *call) admit(ctx context.Context) error {
	req := x.req
	loops, _ := req.Header.Joined("CDN-Loop")
	for member := range httpcache.Members(loops) {
		if id, _, _ := strings.Cut(member, ";"); strings.EqualFold(strings.TrimSpace(id), x.settings.LoopID) {
			return message.Fail(
				508,
				message.LoopDetected,
				"the request has passed through %s before",
				x.settings.LoopID,
			)
		}
	}
	if err := x.applyRules(); err != nil {
		return err
	}
	x.url = x.match.Key
	x.base = manifest.URLID(x.url)
	x.directives = httpcache.RequestDirectives(req.Header)

	if x.Site.IgnoreNoCache {
		x.directives.NoCache, x.directives.NoStore = false, false
	}
	var seen manifest.Position
	if text := req.Header.Get(PurgeHeader); text != "" {
		_, _ = fmt.Sscanf(text, "%x:%d", &seen.Epoch, &seen.Seq) // anything else asks for nothing
		x.wantsNotes = strings.HasSuffix(text, WantsNotes) && !x.gateway.Edge
	}
	// An edge that has applied a purge must not get the old object from here.
	if !x.gateway.Catalog.Feed.Reach(ctx, seen, x.Began) && httpcache.Safe(req.Method) {
		x.directives.NoStore = true
	}
	return nil
}

// forwarded returns the request as it goes on. Whatever tells an origin the
// host or scheme says what is in the cache key, so it can't poison the cache.
func (x *call) forwarded() *message.Request {
	if x.onward != nil {
		return x.onward
	}
	req := x.req
	h := make(manifest.Header, 0, len(req.Header)+8)
	var clients, via, loops, forwarded string
	for _, f := range req.Header {
		switch {
		case f.Is("Via"):
			via += f.Value + ", "
		case f.Is("CDN-Loop"):
			loops += f.Value + ", "
		case f.Is("X-Forwarded-For") && x.trusted:
			clients += f.Value + ", "
		case f.Is("Forwarded") && x.trusted:
			forwarded += f.Value + ", "
		case setByGateway(f):
		case !x.trusted && message.IsForwarding(f):
		default:
			h = append(h, f)
		}
	}
	if clients == "" && x.Client.IsValid() && x.Client != req.Peer { // the edge has named it in another header
		clients = x.Client.String() + ", "
	}
	x.onward = req.WithHeader(append(
		h,
		manifest.Field{Name: "Via", Value: via + req.Version + " " + x.gateway.name},
		manifest.Field{Name: "CDN-Loop", Value: loops + x.settings.LoopID},
		manifest.Field{
			Name:  "Forwarded",
			Value: forwarded + "for=" + node(req.Peer) + `;host="` + req.Host + `";proto=` + req.Scheme,
		},
		manifest.Field{Name: "X-Forwarded-For", Value: clients + req.Peer.String()},
		manifest.Field{Name: "X-Forwarded-Host", Value: req.Host},
		manifest.Field{Name: "X-Forwarded-Proto", Value: req.Scheme},
		manifest.Field{Name: RequestIDHeader, Value: req.ID.String()},
	))
	kind, playlist := x.gateway.ahead.streams.Find(x.key())
	x.onward.Header = filled(x.onward.Header, x.match.Filled)
	x.onward.Route, x.onward.Rewritten = x.match.Route, x.match.Rewritten
	x.onward.Tenant = x.tenant()
	x.onward.Live = kind == prefetch.Live
	if x.gateway.Edge {
		x.onward.Playlist = playlist
	}
	return x.onward
}

// setByGateway reports whether a header is one that no client or edge may pass on.
func setByGateway(f manifest.Field) bool {
	return slices.ContainsFunc([]string{
		"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto",
		PurgeHeader, RequestIDHeader, message.ConnectionHeader,
	}, message.Dashed(f).Is)
}

// node writes an address as RFC 7239 wants it.
func node(peer netip.Addr) string {
	if peer.Is6() {
		return `"[` + peer.String() + `]"`
	}
	return peer.String()
}
