package ingress

import (
	"context"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

// fetchFunc is the egress of a combined node.
type fetchFunc func(context.Context, *message.Query) (message.Answer, sealed.Copies, error)

// hitInside returns the answer to an interest if this node's own router has that, or nil.
func (g *Ingress) hitInside(in *transport.Interest) transport.Stream {
	if g.router == nil || in.Dest != g.node.Name {
		return nil
	}
	return g.router.Hit(*in)
}

// fetchInside calls this node's own egress, if the interest would end there and the router has nothing to add.
// The client then gets the object as it was fetched, and not a sealed copy that is opened again.
func (g *Ingress) fetchInside(
	ctx context.Context, in *transport.Interest, q *message.Query,
) (answer message.Answer, done bool, err error) {
	if g.router == nil || in.Dest != g.node.Name || in.Via.Egress != routing.EgressOf(g.node.Name) {
		return answer, false, nil
	}
	var copies sealed.Copies
	in.Tenant = uint32(q.Request.Tenant)
	done = g.router.Lead(*in, func() (_, _ *blob.Blob) {
		answer, copies, err = g.fetch(ctx, q)
		return copies.Manifest, copies.FirstChunk
	})
	defer copies.Release()
	if err != nil && ctx.Err() != nil {
		return message.Answer{}, true, context.Cause(ctx)
	}
	if o := answer.Object; o != nil && o.IsInline() {
		answer.Object = o.WithClaim(g.claim(in))
	}
	return answer, done, err
}
