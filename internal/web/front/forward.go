package front

import (
	"net/netip"
	"slices"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/manifest"
)

// WantsNotes follows the position in message.PurgeHeader, if the edge reads the notes of a response.
const WantsNotes = ";notes"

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
		manifest.Field{Name: message.RequestIDHeader, Value: req.ID.String()},
	))
	kind, playlist := x.watch.Listed()
	x.onward.Header = filled(x.onward.Header, x.plan.Filled)
	x.onward.Route, x.onward.Rewritten = x.plan.Route, x.plan.Rewritten
	x.onward.Tenant = x.tenant()
	if req.Purpose == message.Refresh {
		x.onward.Purpose = message.ForClient
	}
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
		message.PurgeHeader, message.RequestIDHeader, message.ConnectionHeader,
	}, message.Dashed(f).Is)
}

// node writes an address as RFC 7239 wants it.
func node(peer netip.Addr) string {
	if peer.Is6() {
		return `"[` + peer.String() + `]"`
	}
	return peer.String()
}
