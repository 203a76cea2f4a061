// Package egress is the gateway toward origins: interests in, HTTP requests
// out. It seals what it answers, and knows nothing of ingresses' clients.
package egress

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/internal/web/upstream"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Options are the parts of an egress.
type Options struct {
	Mesh       *mesh.Mesh
	Codec      *chunker.Codec
	Catalog    *catalog.Catalog
	Sites      site.List
	Strategies *strategy.Node
	// ChunkSize is for new manifests. Zero means the default.
	ChunkSize int64
	// AdaptsChunks lets their size depart from that, by the object's length and the routers' storage.
	AdaptsChunks bool
}

// Egress answers the interests that reach it.
type Egress struct {
	node        env.Node
	noisy       zerolog.Logger
	mesh        *mesh.Mesh
	codec       *chunker.Codec
	fetcher     *upstream.Fetcher
	tunnels     *sealed.Tunnels
	once        *onceOnly
	strategies  *strategy.Node
	storage     atomic.Pointer[storageIn]
	compression compression
}

// New starts answering on the mesh.
func New(node env.Node, o Options) (*Egress, error) {
	e := &Egress{
		node:        node,
		noisy:       node.Noisy(),
		mesh:        o.Mesh,
		codec:       o.Codec,
		strategies:  o.Strategies,
		compression: newCompression(),
		once:        newOnceOnly(time.Now(), maxNonces),
		tunnels:     sealed.NewTunnels(node, o.Codec),
	}
	options := upstream.Options{Catalog: o.Catalog, Pack: e.pack, ChunkSize: o.ChunkSize, Answered: o.Mesh.SetBeyond}
	if o.AdaptsChunks {
		options.Storage = e.typicalStorage
	}
	e.fetcher = upstream.New(node, options)
	if err := e.SetSites(o.Sites); err != nil {
		return nil, err
	}
	o.Mesh.StartEgress(e.serve)
	return e, nil
}

// SetSites replaces the sites. On an error the old ones stay.
func (e *Egress) SetSites(sites site.List) error { return e.fetcher.SetSites(sites) }

// Origins returns the condition of each origin.
func (e *Egress) Origins() []origin.Condition { return e.fetcher.Origins() }

// Close ends the fills. Close the mesh first.
func (e *Egress) Close() { e.fetcher.Close() }

func (e *Egress) serve(in *transport.Interest, down transport.Stream) {
	if in.Dest != e.node.Name {
		e.mesh.Refuse(down, transport.NackNoRoute)
		return
	}
	q, err := sealed.OpenQuery(e.codec, in)
	if err != nil {
		e.noisy.Warn().
			Stringer("request", &in.RequestID).
			Err(err).
			Msg("can't open a query; do the gateways share a content key?")
		e.mesh.Refuse(down, transport.NackUnsealable)
		return
	}
	q.Offered = sealed.OpenCopy(e.codec, in, q.URL)
	switch {
	case q.Op == sealed.OpChunk:
		e.chunk(in, down, q)
		return
	case in.Kind == transport.KindChunk:
		e.chunkOfCopy(in, down, q)
		return
	}
	t := e.tunnels.Answer(down, q)
	defer t.Finish()
	q.Request.Interim = func(status int, header manifest.Header) {
		_ = t.Reply(&sealed.Reply{Kind: sealed.Interim, Status: status, Header: header})
	}
	switch ctx := down.Context(); {
	case q.Op == sealed.OpFinished:
		if m, err := e.fetcher.Finished(ctx, &q.Query, q.Broken); err != nil {
			e.mesh.Refuse(down, err)
		} else {
			finished := e.sealManifest(catalog.NewObject(m), transport.FromOrigin)
			defer finished.Release()
			e.share(down, finished)
		}
	case q.Op == sealed.OpLogout:
		e.fetcher.Logout(q.Request.Caller)
	case q.Op == sealed.OpClock || !e.isNew(q):
		_ = errors.Join(t.Unshare(), t.Reply(&sealed.Reply{Kind: sealed.Clock, Time: time.Now()}))
	case q.Op == sealed.OpManifest:
		e.sendAnswer(ctx, in, down, t, q)
	case q.Op == sealed.OpExchange:
		e.exchange(ctx, t, q)
	default:
		e.mesh.Refuse(down, transport.NackMalformed)
	}
}

// isNew reports whether a request is for this egress, and comes for the first time.
func (e *Egress) isNew(q *sealed.Query) bool {
	return q.Dest == e.node.Name && e.once.admit(q.Nonce, q.Sent, time.Now())
}
