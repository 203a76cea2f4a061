package ingress

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// errRefused says that the egress took a request for a replay.
var errRefused = errors.New("the egress refused the request's time")

// Manifest gets the manifest for a query, or the unshared response to it.
func (g *Ingress) Manifest(ctx context.Context, q *message.Query) (message.Answer, error) {
	in := &transport.Interest{
		Kind:      transport.KindManifest,
		ID:        q.ID,
		RequestID: q.Request.ID,
		Live:      q.Request.Live,
		Refresh:   q.Reach != message.AnyCopy,
		Alone:     q.Company != message.Collapsing,
	}
	url := manifest.URLID(q.URL)
	in.Key = uint64(strategy.KeyOf(url, 0))
	tries := attempts{ingress: g}
	for {
		egress, err := tries.egress(q.URL)
		via := g.via(url, 0, egress)
		if via.Home == "" && len(tries.failed) == 0 && g.mayFindReplica(q, egress) {
			if answer, ok := g.fromReplica(ctx, *in, q, egress); ok {
				return answer, nil
			}
		}
		var answer message.Answer
		if tries.aim(in, via, egress) {
			g.hint(in, q, len(tries.failed) == 0)
			answer, err = g.askForManifest(ctx, in, q, len(tries.failed) == 0)
		}
		if egress == "" && err != nil {
			err = transport.NackNoRoute
		}
		if tries.passOver(egress, err) {
			in.Alone = true
			continue
		}
		if _, final := errors.AsType[*message.Failure](err); err == nil || final {
			return answer, err
		}
		if errors.Is(err, chunker.ErrBadSegment) {
			in.Refresh, in.Suspect = true, true
		} else if errors.Is(err, errRefused) && g.measureClock(ctx, egress) == nil {
			egress = ""
		}
		if err := tries.again(ctx, egress, err); err != nil {
			return message.Answer{}, err
		}
	}
}

// askForManifest makes one attempt.
func (g *Ingress) askForManifest(
	ctx context.Context, in *transport.Interest, q *message.Query, first bool,
) (message.Answer, error) {
	if answer, done, err := g.fetchInside(ctx, in, q); done {
		return answer, err
	}
	send := g.send
	if first {
		send = g.sendWatched
	}
	return g.askBy(ctx, send, in, &sealed.Query{Op: sealed.OpManifest, Query: *q})
}

// hint passes on what spares a round trip. After a failure, any copy is better than none.
func (g *Ingress) hint(in *transport.Interest, q *message.Query, first bool) {
	if q.Company == message.Direct && in.Via.Egress != "" {
		in.Dest = in.Via.Egress
	}
	pools := g.replicas.strategies.Pools()
	in.WithChunk = pools && q.Want == message.FirstChunk
	in.Fresh = pools && q.Freshness == message.FreshOnly && first
	in.Newer = 0
	if in.Fresh && q.Reach == message.NewerCopy {
		skew, _ := g.clocks.skew(transport.NodeName(q.Outdated.Maker))
		in.Newer = uint64(q.Outdated.RequestTime.Add(skew).UnixNano())
	}
}

// mayFindReplica reports whether, without a home, asking the NRS could beat asking the egress.
func (g *Ingress) mayFindReplica(q *message.Query, egress transport.NodeName) bool {
	return q.Reach == message.AnyCopy && g.resolver != nil && g.mesh.Table().HasDetour(egress)
}

func (g *Ingress) fromReplica(
	ctx context.Context,
	in transport.Interest,
	q *message.Query,
	egress transport.NodeName,
) (message.Answer, bool) {
	table := g.mesh.Table()
	route, ok := g.replicas.choose(table, g.resolver.Resolve(ctx, []manifest.ID{q.ID})[0], nil)
	if !ok {
		return message.Answer{}, false
	}
	defer g.replicas.done(route.Node, strategy.Pull{})
	if home, reachable := table.Routes[egress]; reachable && home.Delay < route.Delay {
		return message.Answer{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, stallLimit(route))
	defer cancel()
	in.Dest = route.Node
	answer, err := g.ask(ctx, &in, &sealed.Query{Query: *q})
	return answer, err == nil
}

// Finished waits for the finished manifest of m's version. It comes as the
// answer to id, so the routers on the way replace their copies.
func (g *Ingress) Finished(
	ctx context.Context,
	id manifest.ID,
	m *manifest.Manifest,
	req *message.Request,
) (*manifest.Manifest, error) {
	egress := transport.NodeName(m.Maker)
	in := &transport.Interest{
		Kind:      transport.KindManifest,
		ID:        id,
		Dest:      egress,
		RequestID: req.ID,
		Live:      req.Live,
		Refresh:   true,
		Alone:     true,
	}
	query := message.Query{URL: m.URL, Request: req, Broken: m.Version}
	url := manifest.URLID(m.URL)
	in.Key = uint64(strategy.KeyOf(url, 0))
	new(attempts).aim(in, g.via(url, 0, egress), egress)
	answer, err := g.ask(ctx, in, &sealed.Query{Op: sealed.OpFinished, Query: query})
	if err != nil && in.ToHome() && ctx.Err() == nil { // the egress must not think that all have left
		in.Dest = egress
		answer, err = g.ask(ctx, in, &sealed.Query{Op: sealed.OpFinished, Query: query})
	}
	if err != nil || answer.Object == nil || answer.Object.Version != m.Version {
		return nil, errors.Join(errors.New("no finished manifest came"), err)
	}
	return answer.Object.Manifest, nil
}

// send seals q, unless it has no Op, and sends the interest.
func (g *Ingress) send(in *transport.Interest, q *sealed.Query) (transport.Stream, error) {
	in.HopLimit, in.Sealed = transport.MaxHops, nil
	if up := g.hitInside(in); up != nil {
		return up, nil
	}
	if q.Op != 0 {
		in.Tenant = uint32(q.Request.Tenant)
		egress := cmp.Or(in.Via.Egress, in.Dest)
		q.Modern = g.mesh.Table().Routes[egress].Version >= routing.Version
		skew, _ := g.clocks.skew(egress)
		q.Sent = time.Now().Add(skew)
		if !q.NotBefore.IsZero() {
			q.NotBefore = q.NotBefore.Add(skew)
		}
		q.Seal(g.codec, in)
	}
	return g.mesh.Send(in)
}

// sendWatched is send for a first attempt, which is given up if its node is in doubt.
func (g *Ingress) sendWatched(in *transport.Interest, q *sealed.Query) (transport.Stream, error) {
	up, err := g.send(in, q)
	if err != nil {
		return nil, err
	}
	return g.failover.watch(in, up), nil
}

// sender is send or sendWatched.
type sender func(*transport.Interest, *sealed.Query) (transport.Stream, error)

// ask sends one interest and reads its answer.
func (g *Ingress) ask(ctx context.Context, in *transport.Interest, q *sealed.Query) (message.Answer, error) {
	return g.askBy(ctx, g.send, in, q)
}

func (g *Ingress) askBy(
	ctx context.Context, send sender, in *transport.Interest, q *sealed.Query,
) (message.Answer, error) {
	up, err := send(in, q)
	if err != nil {
		return message.Answer{}, err
	}
	return g.await(ctx, in, up, g.tunnels.Ask(up, q), q)
}

// await reads frames up to a manifest's end or a response's head. It closes
// the tunnel, unless a response's body or a first chunk is still to come.
func (g *Ingress) await(
	ctx context.Context, in *transport.Interest, up transport.Stream, t *sealed.Tunnel, q *sealed.Query,
) (message.Answer, error) {
	stop := halt.After(ctx, up.Abort)
	answer, err := g.receiveAnswer(up, t, q)
	stop()
	o := answer.Object
	if o != nil {
		o.Claim = g.claim(in)
	}
	chunked := o != nil && !o.IsInline() && !o.HeadOnly() && answer.OriginStatus != 304
	switch {
	case answer.Response != nil && !answer.Response.Arrived:
	case chunked && in.WithChunk && httpcache.Matches(q.Request.Header, o.Manifest):
		g.piggybacks.hold(o.ChunkID(0), up)
	default:
		_ = t.Close()
	}
	return answer, err
}

func (g *Ingress) receiveAnswer(up transport.Stream, t *sealed.Tunnel, q *sealed.Query) (message.Answer, error) {
	var answer message.Answer
	for receipt := (*sealed.Reply)(nil); ; {
		f, err := up.Receive()
		switch {
		case err != nil:
			return answer, err
		case f.Type == transport.FrameUnshared:
			continue
		case f.Type == transport.FrameHead && q.Op != sealed.OpExchange:
			return g.readManifest(up, f, q.URL, receipt)
		case f.Type != transport.FramePrivate:
			return answer, transport.Unexpected(f)
		}
		switch reply, err := t.Take(f); {
		case err != nil:
			return answer, err
		case reply == nil:
		case reply.Kind == sealed.Receipt:
			receipt = reply
		case reply.Kind == sealed.Interim && q.Request.Interim != nil:
			q.Request.Interim(reply.Status, reply.Header)
		case reply.Kind == sealed.Failure:
			answer.Fallback = g.fallback(reply, q.URL)
			return answer, &message.Failure{Status: reply.Status, Type: reply.Type, Detail: reply.Detail}
		case reply.Kind == sealed.Clock:
			return answer, clockReading{reply.Time}
		case reply.Kind == sealed.Response && reply.Stored != nil:
			return g.storedHead(reply)
		case reply.Kind == sealed.Response:
			resp := responseOf(reply, t)
			answer = message.Answer{Response: resp, Reason: reply.Reason, Own: true, OriginStatus: reply.Status}
			answer.Fallback = g.fallback(reply, q.URL)
			return answer, nil
		}
	}
}

func (g *Ingress) readManifest(
	up transport.Stream,
	first transport.Frame,
	url string,
	receipt *sealed.Reply,
) (message.Answer, error) {
	head, err := transport.ParseHead(first.Payload)
	if err != nil {
		return message.Answer{}, err
	}
	m, body, err := g.openManifest(up, url)
	if err != nil {
		return message.Answer{}, err
	}
	answer := message.Answer{Source: head.Source, Collapsed: head.Source == transport.FromOrigin}
	if receipt != nil && receipt.Version == m.Version && receipt.Time.Equal(m.RequestTime) {
		answer = message.Answer{
			Own:          true,
			Collapsed:    receipt.Collapsed,
			OriginStatus: receipt.Status,
			Personal:     receipt.Header,
			Opening:      receipt.Opening,
		}
		if receipt.Cached {
			answer.Source = transport.FromEgress
		}
	}
	answer.Object = g.onOwnClock(m)
	answer.Object.Borrow(body)
	return answer, nil
}

// storedHead reads the answer to a HEAD, which routers never see.
func (g *Ingress) storedHead(reply *sealed.Reply) (message.Answer, error) {
	m, err := manifest.Decode(reply.Stored)
	if err != nil {
		return message.Answer{}, err
	}
	answer := message.Answer{
		Object:       g.onOwnClock(m),
		Own:          true,
		Collapsed:    reply.Collapsed,
		OriginStatus: reply.OriginStatus,
	}
	stored := len(m.Header.With("Age", "")) // the personal ones follow those
	answer.Personal = reply.Header[min(stored, len(reply.Header)):]
	if reply.Cached {
		answer.Source = transport.FromEgress
	}
	return answer, nil
}

func (g *Ingress) fallback(reply *sealed.Reply, url string) *catalog.Object {
	if reply.Fallback == nil {
		return nil
	}
	m, err := manifest.Decode(reply.Fallback)
	if err != nil || m.URL != url {
		return nil
	}
	return g.onOwnClock(m)
}

func (g *Ingress) onOwnClock(m *manifest.Manifest) *catalog.Object {
	skew, _ := g.clocks.skew(transport.NodeName(m.Maker))
	m.RequestTime = m.RequestTime.Add(-skew)
	m.ResponseTime = m.ResponseTime.Add(-skew)
	return catalog.NewObject(m)
}
