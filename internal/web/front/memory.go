package front

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/blob"
)

func (x *call) tenant() fair.Tenant { return x.gateway.node.Traffic.Of(x.req.Host).Tenant }

// pressure returns how much of the memory for responses counts as used, for this request's site.
func (x *call) pressure() int64 { return x.gateway.held.Pressure(x.tenant(), x.gateway.Budget) }

// party is whom a reader waits for.
type party int

const (
	neither party = iota
	client
	upstream
)

// stall is what a reader pays for a chunk whose bytes have stopped coming.
type stall struct {
	tenant  fair.Tenant
	arrived int64
}

// beginWait lets the timer take memory away from a reader that waits for long.
func (r *reader) beginWait(whom party) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waitsFor = whom
	if r.timer == nil {
		r.timer = time.AfterFunc(slowAfter, r.shed)
	} else {
		r.timer.Reset(slowAfter)
	}
	if whom == client && r.slow {
		r.shedForClient()
	}
}

// endWait reports whether the reader still holds its first chunk. One that had stalled is paid
// for in full again or, if there is no room for that, let go and pulled in pieces.
func (r *reader) endWait() (kept bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waitsFor = neither
	if r.timer != nil {
		r.timer.Stop()
	}
	if r.stall != nil {
		r.gateway.held.Add(r.stall.tenant, -r.stall.arrived)
		r.chunk[0].Charge(&r.gateway.held, r.stall.tenant, r.chunk[0].cost)
		r.stall = nil
		if r.pressure() > r.gateway.Budget {
			r.keep(0)
		}
	}
	return len(r.chunk) > 0
}

// awaitSegment waits until a chunk has more than the segments that were seen, or has ended.
func (r *reader) awaitSegment(ctx context.Context, c held, seen int) (kept bool, err error) {
	if err := r.responder.Flush(); err != nil {
		return false, err
	}
	r.beginWait(upstream)
	_, err = c.Next(ctx, seen)
	if errors.Is(err, blob.ErrEnd) {
		err = nil
	}
	return r.endWait(), err
}

// block waits for the client to take one segment. Meanwhile the response needs
// nothing else, so the chunks of a slow client can be let go.
func (r *reader) block(s blob.Segment, data []byte) (n int, kept bool, err error) {
	s.Buffer.Retain()
	defer s.Buffer.Release()
	r.beginWait(client)
	n, err = r.responder.Write(data)
	return n, r.endWait(), err
}

func (r *reader) shed() {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch r.waitsFor {
	case neither:
		return
	case client:
		r.slow = true
		r.fluent = 0
		r.window = 2
		r.shedForClient()
	case upstream:
		r.shedForUpstream()
	}
	r.timer.Reset(4 * slowAfter)
}

func (r *reader) memoryIsShort() bool { return r.gateway.held.Total() > r.gateway.Budget/2 }

func (r *reader) shedForClient() {
	if !r.memoryIsShort() {
		return
	}
	r.keep(1)
	if len(r.chunk) == 1 && r.chunk[0].cost > slowPiece && r.memoryIsShort() {
		r.keep(0)
	}
}

// shedForUpstream gives up the read-ahead, and pays only for the bytes that have arrived.
func (r *reader) shedForUpstream() {
	if r.stall != nil || r.pressure() <= r.gateway.Budget*3/4 {
		return
	}
	r.keep(1)
	first := r.chunk[0]
	r.stall = &stall{tenant: r.tenant()}
	if first.Uncharge(&r.gateway.held, first.cost) {
		r.stall.arrived = first.State().Cost
		r.gateway.held.Add(r.stall.tenant, r.stall.arrived)
	}
}
