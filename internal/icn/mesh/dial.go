package mesh

import (
	"context"
	"errors"
	"slices"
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

// SetNeighbours dials the new neighbours, and hangs up on those no longer listed.
func (m *Mesh) SetNeighbours(neighbours []Neighbour) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for n, stop := range m.dialers {
		if !slices.Contains(neighbours, n) {
			stop()
			delete(m.dialers, n)
		}
	}
	for _, n := range neighbours {
		if m.dialers[n] == nil {
			ctx, stop := context.WithCancel(m.tasks.Context())
			m.dialers[n] = stop
			m.tasks.Go(func(context.Context) { m.followName(ctx, n) })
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
func (m *Mesh) keepDialled(ctx context.Context, n Neighbour, to *target) {
	name := to.name
	var reported time.Time
	for wait := firstRetry; ctx.Err() == nil; wait = min(2*wait, lastRetry) {
		l, err := m.connect(ctx, n)
		to.failed.Store(err != nil)
		if errors.Is(err, errSelf) {
			to.met.Store(&m.node.Name)
			return
		}
		if err == nil {
			began := time.Now()
			to.met.Store(&l.peer)
			name.faces.Add(1)
			m.hold(ctx, l, n)
			name.faces.Add(-1)
			to.failed.Store(true)
			if time.Since(began) > lastRetry {
				wait, reported = firstRetry, time.Time{}
			}
		} else if alone := name.faces.Load() == 0 || errors.Is(err, errNamesake); ctx.Err() == nil &&
			alone && time.Since(reported) > time.Minute {
			reported = time.Now()
			m.node.Log.Warn().Str("address", name.address).Err(err).Msg("can't reach a neighbour; still trying")
		}
		env.Sleep(ctx, wait)
	}
}

func (m *Mesh) connect(ctx context.Context, n Neighbour) (*link, error) {
	dial := Dial
	if n.strict {
		dial = dialStrictly
	}
	face, err := dial(ctx, m.endpoint, n.Protocol, n.Address)
	if err != nil {
		return nil, err
	}
	if face.Protocol() != n.Protocol {
		m.node.Log.Info().Str("address", n.Address).Msg("no answer over UDP; using TLS over TCP")
	}
	return m.adopt(m.tasks.Context(), face, &n)
}

func dialStrictly(
	ctx context.Context, e transport.Endpoint, wanted transport.Protocol, address string,
) (transport.Face, error) {
	return e.Dial(ctx, wanted, address)
}

// Dial makes one face: with QUIC if that is allowed and gets an answer, and else with TLS.
func Dial(
	ctx context.Context,
	e transport.Endpoint,
	wanted transport.Protocol,
	address string,
) (transport.Face, error) {
	if wanted != transport.TLS {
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
func (m *Mesh) hold(ctx context.Context, l *link, n Neighbour) {
	for wait := lastRetry; ; wait = min(4*wait, lastUpgrade) {
		var upgrade <-chan time.Time
		if l.face.Protocol() != n.Protocol {
			upgrade = time.After(wait)
		}
		select {
		case <-l.face.Context().Done():
			return
		case <-l.retiring:
			return
		case <-l.held:
			m.addConnections(ctx, l, n)
		case <-ctx.Done():
			m.phaseOut(l)
			return
		case <-upgrade:
			if face, err := m.endpoint.Dial(ctx, n.Protocol, n.Address); err == nil {
				if better, err := m.adopt(m.tasks.Context(), face, &n); err == nil {
					m.phaseOut(l)
					l = better
				}
			}
		}
	}
}
