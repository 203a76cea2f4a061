// Package mesh is a node's place in the network: it keeps faces to the
// neighbours alive, floods link state, and sends interests toward their
// destination. It does not know what they ask for.
package mesh

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"time"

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

// local is what the parts of one mesh share. Its fields never change.
type local struct {
	node      env.Node
	options   Options
	noisy     zerolog.Logger
	refusals  *env.Refusals
	tasks     *env.Tasks
	routes    *routes
	pingEvery time.Duration
	// run tells this process from another of the same name.
	run uint64
	// egressName is empty unless the node is combined.
	egressName transport.NodeName
}

func (l *local) isInProcess(dest transport.NodeName) bool {
	return l.options.Combined && (dest == l.node.Name || dest == l.egressName)
}

// Mesh is one node's faces and routes. It only joins the parts, each of which has its own state and lock.
type Mesh struct {
	Connector *Connector
	Dialler   *Dialler
	Peers     *Peers
	Reports   *Reports

	*local
	links     *linkSet
	states    *stateDB
	announcer *announcer
	updater   *routeUpdater
	server    *server
	inProcess *inProcess
}

// New binds the listening address. Nothing is served until Start.
func New(node env.Node, options Options) (*Mesh, error) {
	options.DeadAfter = max(cmp.Or(options.DeadAfter, 750*time.Millisecond), 10*time.Millisecond)
	options.Guard = cmp.Or(options.Guard, new(identity.Guard))
	if options.Lookup == nil {
		options.Lookup = net.DefaultResolver.LookupHost
	}
	l := &local{
		node: node, options: options, noisy: node.Noisy(), refusals: node.Refusals(), tasks: env.NewTasks(),
		routes: &routes{stale: make(chan struct{}, 1)}, run: rand.Uint64()>>1 | 1,
		pingEvery: min(slowestPing, options.DeadAfter/pingsPerSilence),
	}
	if options.Combined {
		l.egressName = routing.EgressOf(node.Name)
	}
	m := &Mesh{local: l, links: new(linkSet), announcer: newAnnouncer(l), Reports: &Reports{local: l}}
	m.Peers = &Peers{routes: l.routes}
	m.states = newStateDB(l, m.links)
	m.updater = &routeUpdater{local: l, links: m.links, states: m.states, announcer: m.announcer}
	m.server = newServer(l, m.Reports, m.Peers)
	m.inProcess = &inProcess{local: l, server: m.server, idle: make(workers)}
	m.Connector = newConnector(l, m.links, m.states, m.server)
	m.Dialler = &Dialler{local: l, connector: m.Connector, neighbours: make(running[Neighbour])}
	m.Dialler.targets = make(map[*target]struct{})
	m.Peers.dialler = m.Dialler
	m.updater.update(true)
	neighbours := func() float64 { return float64(len(l.routes.view.Load().links)) }
	node.Gauge("neighbours", "Neighbours with a live face.", nil, neighbours)
	if options.Listen == "" {
		return m, nil
	}
	return m, m.Connector.bind(options.Listen)
}

// Start begins to accept faces. A nil handler refuses every interest. A combined node starts with its router.
func (m *Mesh) Start(handler Handler) {
	if m.options.Combined && handler == nil {
		return
	}
	m.server.handler = handler
	m.tasks.Go(m.updater.maintain)
	m.tasks.Go(func(ctx context.Context) { recheckIdentities(ctx, m.options.Guard, m.links, m.states) })
	if m.Connector.Addr() != "" {
		m.tasks.Go(m.Connector.accept)
	}
}

// StartEgress is Start for an egress, which may be part of a combined node.
func (m *Mesh) StartEgress(handler Handler) {
	m.server.egress = handler
	if !m.options.Combined {
		m.Start(handler)
	}
}

// DeadAfter returns how long a face may be silent.
func (m *Mesh) DeadAfter() time.Duration { return m.options.DeadAfter }

// Table returns the current routes.
func (m *Mesh) Table() *routing.Table { return m.routes.table() }

// Await waits until the routes satisfy ready.
func (m *Mesh) Await(ctx context.Context, ready func(*routing.Table) bool) error {
	return m.routes.changed.Await(ctx, func() bool { return ready(m.Table()) })
}

// Avoid has an ingress treat some routers as if they were draining.
// No path leads through an ingress, or through one of the linked peers of a tier, so that makes no loop.
func (m *Mesh) Avoid(routers []transport.NodeName) { m.updater.avoid(routers) }

// Send opens a stream toward the interest's destination, and sends it.
func (m *Mesh) Send(in *transport.Interest) (transport.Stream, error) {
	if m.isInProcess(in.Dest) {
		return m.inProcess.send(in), nil
	}
	return m.routes.send(in)
}

// Refuse ends an answer with the NACK that err holds, or else NackBroken.
func (m *Mesh) Refuse(down transport.Stream, err error) { m.server.refuse(down, err) }

// Probe returns nil once a node has shown that it is there.
func (m *Mesh) Probe(ctx context.Context, node transport.NodeName) error {
	_, err := m.Reports.ask(ctx, frameProbe, node, askHops)
	return err
}

// TestSpeed returns once a router has sent SpeedTestBytes, which it first gets from its nearest egress.
func (m *Mesh) TestSpeed(ctx context.Context, router transport.NodeName) error {
	_, err := m.Reports.ask(ctx, frameSpeedTest, router, askHops)
	return err
}

// Load returns the share of the link from a neighbour that is in use.
func (m *Mesh) Load(neighbour transport.NodeName) float64 { return m.routes.load(neighbour) }

// Own returns what this node has last announced.
func (m *Mesh) Own() *routing.State { return m.states.get(m.node.Name) }

// States returns the link state of every node that was heard of lately.
func (m *Mesh) States() []*routing.State { return m.states.all() }

// WasWarmBeforeJoin reports whether a router held anything before this node joined.
func (m *Mesh) WasWarmBeforeJoin(router transport.NodeName) bool {
	return m.states.wasWarmBeforeJoin(router)
}

// AnyWarmBeforeJoin reports whether any router held anything before this node joined.
func (m *Mesh) AnyWarmBeforeJoin() bool { return m.states.anyWarmBeforeJoin() }

// SetWarm announces that this router holds something.
func (m *Mesh) SetWarm() { m.announcer.raise(&m.announcer.warm) }

// SetStorage announces what a router can now store.
func (m *Mesh) SetStorage(bytes int64) { m.announcer.setStorage(bytes) }

// SetBeyond announces an egress's round trip to its origins, if that has doubled or halved.
func (m *Mesh) SetBeyond(delay time.Duration) { m.announcer.setBeyond(delay) }

// Drain asks the network to avoid this node, and waits until it answers no interest or ctx ends.
func (m *Mesh) Drain(ctx context.Context) {
	m.Connector.SetStopping()
	m.announcer.raise(&m.announcer.draining)
	m.server.awaitIdle(ctx)
}

// Close ends all faces, and waits for the handlers.
func (m *Mesh) Close() {
	m.Connector.close()
	m.tasks.Close()
}
