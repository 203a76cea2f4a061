// Package domain is a node's part in name resolution: the global NRS and, before
// it, up to three layers of resolvers that each serve the nodes near them.
package domain

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/nrsclient"
)

const (
	// MaxLayers bounds the layers of domains.
	MaxLayers    = 3
	maxResolvers = 64
	measureEvery = 10 * time.Second
	pingTimeout  = time.Second
)

// Layer is a set of resolvers. A node belongs to the nearest, if the round
// trip is within the bound, so the domains of one layer never overlap.
type Layer struct {
	Within    time.Duration   `yaml:"within"`
	Resolvers []units.Address `yaml:"resolvers"`
}

// Validate checks that the layer has both.
func (l *Layer) Validate() error {
	if l.Within == 0 || len(l.Resolvers) == 0 || len(l.Resolvers) > maxResolvers {
		return fmt.Errorf(`a layer needs "within", and 1 to %d "resolvers"`, maxResolvers)
	}
	return nil
}

// seat is a node's place at one resolver. A gateway has no registrar.
type seat struct {
	conn      *nrswire.Conn
	resolver  *nrsclient.Resolver
	registrar *nrsclient.Registrar
}

// Member is one node's seats: one for each layer, from the innermost, and last the global one.
type Member struct {
	node     env.Node
	held     nrsclient.Holdings
	seats    []atomic.Pointer[seat]
	watchers []atomic.Pointer[func(manifest.ID)]
	conns    []*nrswire.Conn
	tasks    *env.Tasks
}

// Join takes the seats. With held, it registers that at each.
func Join(
	node env.Node, global *nrswire.Conn, layers []Layer, held nrsclient.Holdings,
	dial func(units.Address) *nrswire.Conn,
) *Member {
	m := &Member{
		node: node, held: held, tasks: env.NewTasks(), seats: make([]atomic.Pointer[seat], len(layers)+1),
		watchers: make([]atomic.Pointer[func(manifest.ID)], len(layers)+1),
	}
	if held != nil {
		held.Watch(func(id manifest.ID) {
			for i := range m.watchers {
				if watcher := m.watchers[i].Load(); watcher != nil {
					(*watcher)(id)
				}
			}
		})
	}
	m.sit(context.Background(), len(layers), global)
	byBound := func(a, b Layer) int { return cmp.Compare(a.Within, b.Within) }
	for i, layer := range slices.SortedFunc(slices.Values(layers), byBound) {
		var conns []*nrswire.Conn
		for _, address := range layer.Resolvers {
			conns = append(conns, dial(address))
		}
		m.conns = append(m.conns, conns...)
		m.tasks.Go(func(ctx context.Context) { m.keepNearest(ctx, i, layer, conns) })
	}
	return m
}

// share is the holdings as one seat's registrar sees them.
type share struct {
	nrsclient.Holdings
	watcher *atomic.Pointer[func(manifest.ID)]
}

func (s share) Watch(changed func(manifest.ID)) { s.watcher.Store(&changed) }

// sit moves to another resolver of a layer, or with a nil conn to none.
func (m *Member) sit(ctx context.Context, layer int, conn *nrswire.Conn) {
	var next *seat
	m.watchers[layer].Store(nil)
	if conn != nil {
		next = (&seat{conn: conn, resolver: nrsclient.NewResolver(conn)})
		if m.held != nil {
			next.registrar = nrsclient.NewRegistrar(conn, m.node.Name, share{m.held, &m.watchers[layer]})
		}
	}
	if old := m.seats[layer].Swap(next); old != nil && old.registrar != nil {
		old.registrar.Leave(ctx)
	}
}

// keepNearest stays with a resolver while it is within the bound, so that like ones don't take turns.
func (m *Member) keepNearest(ctx context.Context, index int, layer Layer, conns []*nrswire.Conn) {
	for wait := pingTimeout / 8; ctx.Err() == nil; wait = min(2*wait, measureEvery) {
		if current := m.seats[index].Load(); current == nil || roundTrip(ctx, current.conn) > layer.Within {
			var nearest *nrswire.Conn
			var address units.Address
			for i, least := 0, layer.Within; i < len(conns); i++ {
				if took := roundTrip(ctx, conns[i]); took <= least {
					nearest = conns[i]
					address = layer.Resolvers[i]
					least = took
				}
			}
			if ctx.Err() == nil && (current != nil || nearest != nil) {
				m.node.Log.Info().Stringer("within", layer.Within).Str("resolver", string(address)).
					Msg("the resolution domain has changed")
				m.sit(ctx, index, nearest)
			}
		}
		env.Sleep(ctx, wait)
	}
}

func roundTrip(ctx context.Context, conn *nrswire.Conn) time.Duration {
	least := time.Duration(math.MaxInt64)
	for range 3 {
		began := time.Now()
		if _, err := conn.Call(ctx, pingTimeout, &nrswire.Message{Op: nrswire.OpResolve}); err != nil {
			break
		}
		least = min(least, time.Since(began))
	}
	return least
}

// Leave withdraws from every resolver.
func (m *Member) Leave(ctx context.Context) {
	m.tasks.Close()
	for i := range m.seats {
		m.sit(ctx, i, nil)
	}
}

// Close lets the leases run out.
func (m *Member) Close() {
	m.tasks.Close()
	for i := range m.seats {
		if s := m.seats[i].Load(); s != nil && s.registrar != nil {
			s.registrar.Close()
		}
	}
	for _, conn := range m.conns {
		conn.Close()
	}
}
