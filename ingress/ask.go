package ingress

import (
	"cmp"
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// send sends an interest, with q sealed inside unless that has no Op. Egress may be nil.
func (g *Ingress) send(in *transport.Interest, q *sealed.Query, egress router.EgressCall) (transport.Stream, error) {
	in.HopLimit, in.Sealed = transport.MaxHops, nil
	if q.Op != 0 {
		in.Tenant = uint32(q.Request.Tenant)
	}
	if g.router != nil && in.Dest == g.node.Name {
		return g.router.Ask(*in, func() [][]byte { return g.seal(in, q) }, egress), nil
	}
	g.seal(in, q)
	return g.mesh.Send(in)
}

func (g *Ingress) seal(in *transport.Interest, q *sealed.Query) [][]byte {
	if q.Op == 0 {
		return nil
	}
	egress := cmp.Or(in.Via.Egress, in.Dest)
	q.Modern = g.mesh.Table().Routes[egress].Version >= routing.Version
	skew, _ := g.clocks.skew(egress)
	q.Sent = time.Now().Add(skew)
	if !q.NotBefore.IsZero() {
		q.NotBefore = q.NotBefore.Add(skew)
	}
	q.Seal(g.codec, in)
	return in.Sealed
}

// ask sends one interest and reads its answer.
func (g *Ingress) ask(ctx context.Context, in *transport.Interest, q *sealed.Query) (message.Answer, error) {
	up, err := g.send(in, q, nil)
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
