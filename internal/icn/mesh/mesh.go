// Package mesh is a node's place in the network: it keeps faces to the
// neighbours alive, floods link state, and sends interests toward their
// destination. It does not know what they ask for.
package mesh

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// Handler answers one interest. The mesh closes the stream when it returns.
type Handler func(in *transport.Interest, down transport.Stream)

// Options configure a mesh.
type Options struct {
	Role routing.Role
	Keys *transport.Keyring
	// Guard may be nil in a network without identities.
	Guard *identity.Guard
	// Listen is the address for neighbours to dial. Empty means none.
	Listen string
	// DeadAfter is how long a face may be silent. Zero means 750 ms.
	DeadAfter time.Duration
	// Capacity is that of a link for which the dialler states none.
	Capacity units.Rate
	// Storage is what a router offers as a home, in the pool of that name.
	Storage int64
	Pool    routing.PoolName
	// Combined makes a router the mesh of a whole node, with an ingress and an egress inside.
	Combined bool
	// MayHoldFormerKeys says that the node's disks may hold objects under former keys.
	MayHoldFormerKeys bool
	// Lookup resolves the names of neighbours. Nil means the system's resolver.
	Lookup func(ctx context.Context, host string) ([]string, error)
	// LookupEvery is how often a name with a live face is looked up again. Zero means 5 s.
	LookupEvery time.Duration
}

// Mesh is one node's faces and routes.
type Mesh struct {
	node     env.Node
	noisy    zerolog.Logger
	refusals *env.Refusals
	options  Options
	endpoint transport.Endpoint
	listener atomic.Pointer[transport.Listener]
	inside   inside
	// run tells this process from another of the same name.
	run     uint64
	handler Handler
	tasks   *env.Tasks
	nacks   *prometheus.CounterVec

	view       atomic.Pointer[view]
	changed    env.Event
	dirty      chan struct{}
	serving    atomic.Int64
	turn       atomic.Uint64
	hushed     atomic.Bool
	warm       atomic.Bool
	formerKeys atomic.Bool
	beyond     atomic.Int64
	storage    atomic.Int64
	since      int64
	report     atomic.Pointer[func() []byte]

	mu      sync.Mutex
	links   map[*link]struct{}
	states  map[transport.NodeName]*routing.State
	heard   map[transport.NodeName]time.Time
	dialers map[Neighbour]context.CancelFunc
	targets map[*target]struct{}
	// elders are the routers that were warm when this node first heard of them.
	elders   map[transport.NodeName]bool
	avoided  []transport.NodeName
	draining bool
	signedAs identity.Identity
}

// view is what forwarding needs, replaced as a whole on each change.
type view struct {
	table  *routing.Table
	states map[transport.NodeName]*routing.State
	links  map[transport.NodeName][]*link
}

// New binds the listening address. Nothing is served until Start.
func New(node env.Node, options Options) (*Mesh, error) {
	options.DeadAfter = max(cmp.Or(options.DeadAfter, 750*time.Millisecond), 10*time.Millisecond)
	options.Guard = cmp.Or(options.Guard, new(identity.Guard))
	m := &Mesh{
		node: node, noisy: node.Noisy(), options: options, tasks: env.NewTasks(), dirty: make(chan struct{}, 1),
		links: make(map[*link]struct{}), dialers: make(map[Neighbour]context.CancelFunc),
		states: make(map[transport.NodeName]*routing.State), heard: make(map[transport.NodeName]time.Time),
		targets: make(map[*target]struct{}), refusals: node.Refusals(), elders: make(map[transport.NodeName]bool),
		nacks: node.Counter("nacks_sent_total", "Interests refused, by reason.", "reason"),
	}
	m.endpoint = transport.Endpoint{
		Keys:    options.Keys,
		Buffers: node.Buffers,
		Refused: func(peer net.Addr, reason error) {
			m.noisy.Warn().Stringer("peer", peer).Err(reason).Msg("refused a peer")
		},
	}
	m.run = rand.Uint64()>>1 | 1
	m.inside.idle = make(chan func())
	if options.Combined {
		m.inside.egressName = routing.EgressOf(node.Name)
	}
	m.formerKeys.Store(options.MayHoldFormerKeys)
	m.storage.Store(options.Storage)
	if options.Storage > 0 {
		m.since = time.Now().UnixMilli()
	}
	m.recompute(true)
	node.Gauge(
		"neighbours",
		"Neighbours with a live face.",
		nil,
		func() float64 { return float64(len(m.view.Load().links)) },
	)
	node.Gauge(
		"interests_in_progress",
		"Interests being answered.",
		nil,
		func() float64 { return float64(m.serving.Load()) },
	)
	if options.Listen == "" {
		return m, nil
	}
	listener, err := m.endpoint.Listen(options.Listen)
	m.listener.Store(listener)
	return m, err
}

// Start begins to accept faces. A nil handler refuses every interest. A combined node starts with its router.
func (m *Mesh) Start(handler Handler) {
	if m.options.Combined && handler == nil {
		return
	}
	m.handler = handler
	m.tasks.Go(m.maintain)
	m.tasks.Go(m.enforce)
	if m.listener.Load() != nil {
		m.tasks.Go(m.accept)
	}
}

// Listen has a mesh that has started without an address accept faces.
func (m *Mesh) Listen(address string) error {
	listener, err := m.endpoint.Listen(address)
	if err == nil {
		m.listener.Store(listener)
		m.tasks.Go(m.accept)
	}
	return err
}

func (m *Mesh) accept(ctx context.Context) {
	for {
		face, err := m.listener.Load().Accept()
		if err != nil {
			return
		}
		if ctx.Err() != nil {
			face.Close()
			return
		}
		m.tasks.Go(func(ctx context.Context) {
			_, err := m.adopt(ctx, face, nil)
			if err != nil && !errors.Is(err, errSelf) && !errors.Is(err, errCaller) {
				m.refusals.Warn(err).Stringer("peer", face.RemoteAddr()).Msg("refused a peer")
			}
		})
	}
}

// Addr returns the listening address, or "".
func (m *Mesh) Addr() string {
	if listener := m.listener.Load(); listener != nil {
		return listener.Addr()
	}
	return ""
}

// DeadAfter returns how long a face may be silent.
func (m *Mesh) DeadAfter() time.Duration { return m.options.DeadAfter }

// Table returns the current routes.
func (m *Mesh) Table() *routing.Table { return m.view.Load().table }

// Await waits until the routes satisfy ready.
func (m *Mesh) Await(ctx context.Context, ready func(*routing.Table) bool) error {
	return m.changed.Await(ctx, func() bool { return ready(m.Table()) })
}

// Send opens a stream toward the interest's destination, and sends it.
func (m *Mesh) Send(in *transport.Interest) (transport.Stream, error) {
	if m.isInside(in.Dest) {
		return m.sendInside(in), nil
	}
	v := m.view.Load()
	links := v.links[v.table.Routes[in.Dest].Next]
	if len(links) == 0 {
		return nil, transport.NackNoRoute
	}
	up, err := links[m.turn.Add(1)%uint64(len(links))].open()
	if err != nil {
		return nil, err
	}
	if err := up.Send(in.Frame()); err != nil {
		up.Abort()
		return nil, err
	}
	return up, nil
}

// Load returns the share of the link from a neighbour that is in use.
func (m *Mesh) Load(neighbour transport.NodeName) (load float64) {
	for _, l := range m.view.Load().links[neighbour] {
		load += float64(l.rate.Load()) / float64(max(1, l.capacity))
	}
	return min(1, load)
}

// Hush stops the warnings about lost neighbours, before a planned stop.
func (m *Mesh) Hush() { m.hushed.Store(true) }

// Drain asks the network to avoid this node, and waits until it answers no
// interest or ctx ends.
func (m *Mesh) Drain(ctx context.Context) {
	m.mu.Lock()
	m.draining = true
	m.mu.Unlock()
	m.touch()
	// Several quiet looks in a row give the news time to spread.
	for quiet := 0; quiet < 5 && env.Sleep(ctx, 50*time.Millisecond); quiet++ {
		if m.serving.Load() > 0 {
			quiet = -1
		}
	}
}

// Close ends all faces, and waits for the handlers.
func (m *Mesh) Close() {
	m.Hush()
	m.mu.Lock()
	var faces []transport.Face
	for l := range m.links {
		faces = append(faces, l.face)
	}
	m.mu.Unlock()
	for _, face := range faces { // before the socket goes, so that peers are told
		face.Close()
	}
	if listener := m.listener.Load(); listener != nil {
		listener.Close()
	}
	m.inside.close()
	m.tasks.Close()
}
