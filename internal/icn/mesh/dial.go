package mesh

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = time.Second
	// After this long without an answer over UDP, a link tries TCP.
	fallbackAfter = 1500 * time.Millisecond
	// A link that fell back tries QUIC again, ever less often, up to this period.
	lastUpgrade = 5 * time.Minute
	// widerBy is how many connections a QUIC link adds when loss holds it back.
	widerBy = 15
)

// Auto is both protocols at once. Data takes TLS while that face is up, and
// pings and link state have QUIC to themselves.
const Auto transport.Protocol = "auto"

// Neighbour is a node to dial.
type Neighbour struct {
	Address string
	// Protocol QUIC falls back to TLS while UDP is blocked.
	Protocol    transport.Protocol
	Connections int
	Capacity    units.Rate
	// Peer marks one of the like nodes that form a tier with this one.
	Peer bool

	// strict faces never fall back, since another dialler has the other protocol.
	strict bool
}

// Dialler keeps links to the configured neighbours.
type Dialler struct {
	*local
	connector *Connector

	mu         sync.Mutex
	neighbours running[Neighbour]
	targets    map[*target]struct{}
}

// SetNeighbours dials the new neighbours, and hangs up on those no longer listed.
func (d *Dialler) SetNeighbours(neighbours []Neighbour) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.neighbours.reconcile(d.tasks.Context(), neighbours, func(ctx context.Context, n Neighbour) {
		d.tasks.Go(func(context.Context) { d.followName(ctx, n) })
	})
}

// running holds what stops each of some tasks.
type running[K comparable] map[K]context.CancelFunc

// reconcile stops what is no longer wanted, and starts what is newly wanted.
func (r running[K]) reconcile(ctx context.Context, wanted []K, start func(context.Context, K)) {
	for key, stop := range r {
		if !slices.Contains(wanted, key) {
			stop()
			delete(r, key)
		}
	}
	for _, key := range wanted {
		if r[key] == nil {
			ctx, stop := context.WithCancel(ctx)
			r[key] = stop
			start(ctx, key)
		}
	}
}

// faces returns what to dial for a neighbour.
func (n Neighbour) faces() []Neighbour {
	if n.Protocol != Auto {
		return slices.Repeat([]Neighbour{n}, max(n.Connections, 1))
	}
	n.strict = true
	overUDP := n
	n.Protocol, overUDP.Protocol = transport.TLS, transport.QUIC
	return append(n.faces(), overUDP)
}

// keepDialled holds one face to a neighbour until ctx ends.
func (d *Dialler) keepDialled(ctx context.Context, n Neighbour, to *target) {
	name := to.name
	var reported time.Time
	for wait := firstRetry; ctx.Err() == nil; wait = min(2*wait, lastRetry) {
		l, err := d.connect(ctx, n, n.strict)
		to.failed.Store(err != nil)
		if errors.Is(err, errSelf) {
			to.met.Store(&d.node.Name)
			return
		}
		if err == nil {
			began := time.Now()
			to.met.Store(&l.peer)
			name.faces.Add(1)
			d.hold(ctx, l, n)
			name.faces.Add(-1)
			to.failed.Store(true)
			if time.Since(began) > lastRetry {
				wait, reported = firstRetry, time.Time{}
			}
		} else if name.faces.Load() == 0 || errors.Is(err, errNamesake) {
			d.warnUnreached(ctx, name, err, &reported)
		}
		env.Sleep(ctx, wait)
	}
}

// warnUnreached logs at most once a minute after the time last reported.
func (d *Dialler) warnUnreached(ctx context.Context, name *dialledName, err error, reported *time.Time) {
	if ctx.Err() == nil && time.Since(*reported) > time.Minute {
		*reported = time.Now()
		d.node.Log.Warn().Str("address", name.Address).Err(err).Msg("can't reach a neighbour; still trying")
	}
}

func (d *Dialler) connect(ctx context.Context, n Neighbour, strict bool) (_ *link, err error) {
	var face transport.Face
	if strict {
		face, err = d.connector.endpoint.Dial(ctx, n.Protocol, n.Address)
	} else {
		face, err = Dial(ctx, d.connector.endpoint, n.Protocol, n.Address)
	}
	if err != nil {
		return nil, err
	}
	if face.Protocol() != n.Protocol {
		d.node.Log.Info().Str("address", n.Address).Msg("no answer over UDP; using TLS over TCP")
	}
	return d.connector.adopt(d.tasks.Context(), face, &n)
}

// Dial makes one face: with QUIC if that is allowed and gets an answer, and else with TLS.
func Dial(ctx context.Context, e transport.Endpoint, want transport.Protocol, address string) (transport.Face, error) {
	if want != transport.TLS {
		attempt, cancel := context.WithTimeout(ctx, fallbackAfter)
		defer cancel()
		face, err := e.Dial(attempt, transport.QUIC, address)
		if err == nil || errors.Is(err, transport.ErrWrongKey) || errors.Is(err, transport.ErrWrongVersion) {
			return face, err
		}
	}
	return e.Dial(ctx, transport.TLS, address)
}

// hold returns when the link needs replacing, or is no longer wanted.
func (d *Dialler) hold(ctx context.Context, l *link, n Neighbour) {
	for wait := lastRetry; ; wait = min(4*wait, lastUpgrade) {
		var upgrade <-chan time.Time
		if l.face.Protocol() != n.Protocol {
			upgrade = time.After(wait)
		}
		select {
		case <-l.unwanted:
			return
		case <-l.heldBack:
			d.addConnections(ctx, l, n)
		case <-ctx.Done():
			l.phaseOut()
			return
		case <-upgrade:
			if better, err := d.connect(ctx, n, true); err == nil {
				l.phaseOut()
				l = better
			}
		}
	}
}

// addConnections adds connections beside a face, once, and for as long as that lives.
func (d *Dialler) addConnections(ctx context.Context, beside *link, n Neighbour) {
	if beside.widened || n.Connections > 1 && !n.strict {
		return
	}
	beside.widened = true
	d.node.Log.Info().Str("peer", string(beside.peer)).Msg("loss holds the QUIC link back; adding connections")
	for range widerBy {
		d.tasks.Go(func(context.Context) {
			added, err := d.connect(ctx, n, true)
			if err != nil {
				return
			}
			select {
			case <-added.face.Context().Done():
			case <-beside.unwanted:
			case <-ctx.Done():
			}
			added.phaseOut()
		})
	}
}
