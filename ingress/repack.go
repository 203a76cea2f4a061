package ingress

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// So many copies are repacked at once, and so many wait. Others wait for their next hit.
	repackers      = 4
	waitingRepacks = 4096
	// A copy is tried once among so many, since not all that looks like text shrinks.
	knownRepacks  = 1 << 16
	repackTimeout = 20 * time.Second
)

// repacker compresses the text that a busy egress has left loose, once a hit has proved it worth keeping.
// A router can't do that itself, since it has no key.
type repacker struct {
	ingress *Ingress
	waiting chan looseCopy
	tried   *recent.Map[looseCopy, struct{}]
}

// sealing is what a copy's segments are bound to.
type sealing struct {
	purpose chunker.Purpose
	bound   manifest.ID
}

type looseCopy struct {
	sealing
	holder transport.NodeName
	id     manifest.ID
	stamp  uint64
}

func newRepacker(g *Ingress) *repacker {
	r := &repacker{ingress: g, waiting: make(chan looseCopy, waitingRepacks)}
	r.tried = recent.New[looseCopy, struct{}](knownRepacks)
	for range repackers {
		g.tasks.Go(r.work)
	}
	return r
}

// consider looks at an answer that has been opened.
func (r *repacker) consider(in *transport.Interest, head transport.Head, s sealing, opened *chunker.Opener) {
	if head.Source != transport.FromRouter || !opened.Loose() {
		return
	}
	if r.ingress.mesh.Table().Routes[in.Dest].Role != routing.Router { // the copy is some router's on the way
		return
	}
	c := looseCopy{sealing: s, holder: in.Dest, id: in.ID, stamp: head.Stamp}
	if _, tried := r.tried.Get(c); tried {
		return
	}
	select {
	case r.waiting <- c:
		r.tried.Set(c, struct{}{})
	default:
	}
}

func (r *repacker) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-r.waiting:
			if err := r.repack(ctx, c); err != nil {
				r.ingress.node.Log.Debug().Stringer("id", c.id).Err(err).Msg("a copy stays uncompressed")
			}
		}
	}
}

// repack reads a copy from its router, verifies it, and sends it back compressed.
func (r *repacker) repack(ctx context.Context, c looseCopy) error {
	g := r.ingress
	up, err := g.mesh.Send(
		&transport.Interest{Kind: transport.KindExchange, Dest: c.holder, HopLimit: transport.MaxHops},
	)
	if err != nil {
		return err
	}
	defer up.Close() // an abort could overtake the copy
	defer halt.After(ctx, up.Abort)()
	defer time.AfterFunc(repackTimeout, up.Abort).Stop()
	if err := up.Send(transport.Frame{Type: mesh.FrameRepack, Payload: c.id[:]}); err != nil {
		return err
	}
	if _, err := transport.ReceiveHead(up); err != nil {
		return err
	}
	frames, err := r.reseal(up, c.sealing)
	if err != nil {
		return err
	}
	if err := up.Send(frames...); err != nil {
		return err
	}
	if f, err := up.Receive(); err == nil { // the router ends the stream when it has the copy
		return transport.Unexpected(f)
	}
	return nil
}

func (r *repacker) reseal(up transport.Stream, s sealing) (frames []transport.Frame, err error) {
	g := r.ingress
	opener, sealer := g.codec.Opener(s.purpose, s.bound, 0), g.codec.Sealer(s.purpose, s.bound, true)
	for last := false; !last; {
		plain, err := g.openSegment(up, opener)
		if err != nil {
			return nil, err
		}
		last = plain.Last
		frames = append(
			frames,
			transport.Frame{Type: transport.FrameSegment, Payload: sealer.Seal(nil, plain.Data, last)},
		)
		plain.Buffer.Release()
	}
	return frames, nil
}
