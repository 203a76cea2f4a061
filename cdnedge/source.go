// Package cdnedge is a CDN edge cache for those who have none. It serves
// HTTP/1.1, HTTP/2 and HTTP/3 with the ingress's own rules and store, and
// fetches from ingresses over HTTP. It knows nothing of the ICN.
package cdnedge

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/internal/web/upstream"
	"github.com/iecdn/iecdn/manifest"
)

// Source is one or more ingresses as a source of objects.
type Source struct{ fetcher *upstream.Fetcher }

// NewSource returns a source that keeps what it fetches in c. It has no
// ingress until Configure.
func NewSource(node env.Node, c *catalog.Catalog) *Source {
	return &Source{upstream.New(node, upstream.Options{
		Catalog: c, Relays: true, Sequential: true, // the ingress pulls chunks concurrently already
		Pack: func(manifest.ID, bool) upstream.Packer {
			return func(span chunker.Span, content []byte) blob.Segment {
				b := node.Buffers.Get(len(content))
				copy(b.B, content)
				return blob.Segment{Span: span, Data: b.B, Buffer: b}
			}
		},
		Stamp: func(req *message.Request) manifest.Header {
			at := c.Feed.Position()
			stamp := manifest.Header{
				{Name: message.PurgeHeader, Value: fmt.Sprintf("%x:%d%s", at.Epoch, at.Seq, front.WantsNotes)},
			}
			if req.Caller.Known() {
				stamp = stamp.With(message.ConnectionHeader, hex.EncodeToString(req.Caller[:]))
			}
			return stamp
		},
	})}
}

// Configure spreads URLs over the ingresses.
func (s *Source) Configure(ingresses []site.Origin, sites site.List) error {
	if len(sites) == 0 {
		sites = site.List{{Hosts: []site.Pattern{"*"}}}
	}
	var list site.List
	for _, from := range sites.ForEdge() {
		own := rulesInFront(from)
		own.Hosts, own.Origins = from.Hosts, ingresses
		own.HostHeader, own.Spread = site.KeepHost, site.On
		own.RewriteLocations = site.Off // the egress has done that
		// The ingress gives up first, and can say why.
		own.ResponseTimeout = max(from.ResponseTimeout, origin.DefaultResponseTimeout) + 15*time.Second
		own.MaxConnections, own.Share.Storage = maxUpstream, from.Share.Storage
		for _, route := range from.Routes {
			stated := slices.DeleteFunc(slices.Clone(route.Stated), func(key string) bool {
				return key != "cache_key" && key != "request_headers" // the rest of rulesInFront is not zero if stated
			})
			inFront := site.Route{Path: route.Path, Site: rulesInFront(route.Site), Stated: stated}
			own.Routes = append(own.Routes, inFront)
		}
		list = append(list, own)
	}
	return s.fetcher.SetSites(list)
}

// rulesInFront returns the rules that an edge must follow too, since no header tells it of them.
func rulesInFront(from site.Site) site.Site {
	own := site.Site{
		CacheKey:      from.CacheKey,
		Bypass:        from.Bypass,
		BypassCookies: from.BypassCookies,
		IgnoreNoCache: from.IgnoreNoCache,
	}
	if len(from.RequestHeaders.Set)+len(from.RequestHeaders.Remove) > 0 {
		own.RequestHeaders.Remove = []string{} // a route's own edits replace its site's
	}
	if from.RequestHeaders.Fixes("Authorization") {
		own.RequestHeaders.Remove = []string{"Authorization"}
	}
	return own
}

// maxUpstream bounds the connections to ingresses, for each site.
const maxUpstream = 20_000

// Close ends the fills.
func (s *Source) Close() { s.fetcher.Close() }

// Manifest implements front.Source.
func (s *Source) Manifest(ctx context.Context, q *message.Query) (message.Answer, error) {
	return s.fetcher.Manifest(ctx, q)
}

// Finished implements front.Source.
func (s *Source) Finished(
	ctx context.Context, _ manifest.ID, m *manifest.Manifest, req *message.Request,
) (*manifest.Manifest, error) {
	return s.fetcher.Finished(ctx, &message.Query{URL: m.URL, Request: req}, m.Version)
}

// Exchange implements front.Source.
func (s *Source) Exchange(ctx context.Context, _ string, req *message.Request) (*message.Response, error) {
	return s.fetcher.Exchange(ctx, req)
}

// Logout implements front.Source.
func (s *Source) Logout(_ context.Context, _ string, caller message.Caller) { s.fetcher.Logout(caller) }

// Chunks implements front.Source.
func (s *Source) Chunks(m *manifest.Manifest, req *message.Request, _ bool) front.Puller {
	return puller{s.fetcher, m, req}
}

type puller struct {
	fetcher  *upstream.Fetcher
	manifest *manifest.Manifest
	req      *message.Request
}

func (p puller) Pull(ctx context.Context, piece front.Piece, into *blob.Blob) error {
	c := p.fetcher.Chunk(message.NewTicket(p.manifest, piece.Index, p.req))
	defer c.Close()
	for seen := 0; ; {
		segments, err := c.Next(ctx, seen)
		switch {
		case errors.Is(err, blob.ErrEnd):
			p.fetcher.Delivered(p.manifest.ChunkID(piece.Index))
			return nil
		case errors.Is(err, message.ErrChanged):
			return err
		case err != nil:
			return message.AsFailure(err)
		}
		into.Start(blob.Meta{Source: c.Source})
		for i, s := range segments {
			if s.End() > piece.First || s.Last {
				into.Share(segments[i : i+1])
			}
			if piece.Limit > 0 && s.End() >= piece.First+piece.Limit {
				return nil
			}
		}
		seen += len(segments)
	}
}
