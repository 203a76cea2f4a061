package router

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/transport"
)

// verdictWait is how long after its data an offer waits for the verdict.
const verdictWait = 2 * time.Second

// way is a forwarded interest whose head has come.
type way struct {
	up   transport.Stream
	head transport.Head
	hop  strategy.Hop
	// stop unties up from the context of the fill.
	stop func() bool
	// offered says that a router above waits for the verdict.
	offered bool
}

// ask forwards an interest, first on the detours that a strategy names.
func (r *Router) ask(ctx context.Context, a *asked) (*way, error) {
	in, down := a.Interest, a.down
	if w := r.askFormer(ctx, a); w != nil {
		return w, nil
	}
	if in.Kind != transport.KindChunk {
		return r.try(ctx, *in, down, strategy.Hop{})
	}
	p, next := strategy.PacketOf(in), *in
	hop, detours := r.strategies.Forward(p)
	for _, d := range detours {
		aside := *p
		aside.Detour = int64(d.Steps)
		// It joins no other interest, since that might be waiting for this one.
		w, err := r.try(ctx, transport.Interest{
			Kind:      in.Kind,
			ID:        in.ID,
			Dest:      d.Node,
			HopLimit:  in.HopLimit,
			RequestID: in.RequestID,
			Alone:     true,
			Fields:    aside.Encode(),
		}, down, hop)
		if err == nil || errors.Is(err, errUnshared) {
			r.detours.Inc()
			return w, err
		}
		r.deadEnds.Inc()
		r.strategies.Missed(p, d.Node)
	}
	if in.Dest == r.node.Name {
		return nil, transport.NackNotFound
	}
	next.Fields = p.Encode()
	return r.try(ctx, next, down, hop)
}

func (r *Router) try(
	ctx context.Context,
	in transport.Interest,
	down transport.Stream,
	hop strategy.Hop,
) (w *way, err error) {
	r.forwarded.Inc()
	route := r.mesh.Table().Routes[in.Dest]
	began := time.Now()
	if in.Kind == transport.KindChunk && r.strategies.Track(in.Dest) {
		defer func() {
			var pull strategy.Pull
			if err == nil {
				pull.First = time.Since(began)
				pull.Last = time.Since(began)
			}
			r.strategies.End(in.Dest, pull)
		}()
	}
	hop.Upstream = route.Next
	w = &way{hop: hop}
	w.up, err = r.forward(in)
	if err != nil {
		return nil, err
	}
	w.stop = halt.After(ctx, w.up.Abort)
	if route.Role == routing.Router && !in.ToHome() { // it answers from its store
		defer time.AfterFunc(time.Second+4*route.Delay, w.up.Abort).Stop()
	}
	w.head, err = awaitHead(w.up, down)
	if err != nil && !errors.Is(err, errUnshared) {
		w.stop()
		w.up.Abort()
	}
	return w, err
}

// decide returns what to do with the data, and the fields to pass on. Every
// router keeps manifests, so that a newer one replaces the copies on its way.
func (r *Router) decide(in *transport.Interest, w *way) (strategy.Decision, []byte) {
	if in.Kind != transport.KindChunk {
		return strategy.Keep, nil
	}
	p := &strategy.Packet{ID: in.ID, Dest: in.Dest, Fields: strategy.Decode(w.head.Fields)}
	w.offered = p.Bidder != ""
	return r.strategies.Receive(p, w.hop), p.Encode()
}

// awaitVerdict keeps a whole chunk if the ingress names this router, and else tells those above.
func (r *Router) awaitVerdict(in *transport.Interest, down transport.Stream, w *way, p *pending) {
	defer time.AfterFunc(verdictWait, down.Abort).Stop()
	f, err := down.Receive()
	// The fill may go on for others, and needs its stream until it ends.
	if p.Wait(r.tasks.Context()) == nil && err == nil && f.Type == transport.FrameVerdict {
		if transport.NodeName(f.Payload) == r.node.Name {
			r.store.Put(in.ID, p.Blob)
		} else if w.offered {
			_ = w.up.Send(f) // without a verdict, nobody keeps it
		}
	}
	w.up.Close()
}

// served returns the head for an interest that ends here.
func (r *Router) served(in *transport.Interest, source transport.Source) transport.Head {
	if in.Kind != transport.KindChunk {
		return transport.Head{Source: source}
	}
	p := strategy.PacketOf(in)
	r.strategies.Serve(p)
	return transport.Head{Source: source, Fields: p.Encode()}
}

// distrust drops a copy that failed verification, and the detours that may have led to it.
func (r *Router) distrust(in *transport.Interest) {
	r.store.Delete(in.ID)
	p := strategy.PacketOf(in)
	_, detours := r.strategies.Forward(p)
	for _, d := range detours {
		r.strategies.Missed(p, d.Node)
	}
}
