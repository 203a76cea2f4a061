package mesh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const helloTimeout = 5 * time.Second

var (
	errNamesake  = errors.New("the peer has this node's name")
	errSelf      = errors.New("the address is this node's own")
	errNRSClient = errors.New("the peer is a client of the NRS")
)

// Connector makes links of the faces that are accepted or dialled, and runs them.
type Connector struct {
	// ToNRS takes the faces that turn out to be from clients of the NRS. Set it before the mesh starts.
	ToNRS func(transport.Face)

	*local
	links    *linkSet
	states   *stateDB
	server   *server
	endpoint transport.Endpoint
	listener atomic.Pointer[transport.Listener]
	stopping atomic.Bool
}

func newConnector(l *local, links *linkSet, states *stateDB, server *server) *Connector {
	refused := func(peer net.Addr, err error) { l.noisy.Warn().Stringer("peer", peer).Err(err).Msg("refused a peer") }
	endpoint := transport.Endpoint{Keys: l.options.Keys, Buffers: l.node.Buffers, Refused: refused}
	return &Connector{local: l, links: links, states: states, server: server, endpoint: endpoint}
}

func (c *Connector) bind(address string) error {
	listener, err := c.endpoint.Listen(address)
	c.listener.Store(listener)
	return err
}

// Listen has a mesh that has started without an address accept faces.
func (c *Connector) Listen(address string) error {
	err := c.bind(address)
	if err == nil {
		c.tasks.Go(c.accept)
	}
	return err
}

// SetStopping ends the warnings about lost neighbours, before a planned stop.
func (c *Connector) SetStopping() { c.stopping.Store(true) }

// DropRevoked replaces the faces whose key has left the keyring.
func (c *Connector) DropRevoked() {
	for _, l := range c.links.all() {
		if !c.options.Keys.Has(l.face.KeyID()) {
			l.phaseOut()
		}
	}
}

// Addr returns the listening address, or "".
func (c *Connector) Addr() string {
	if listener := c.listener.Load(); listener != nil {
		return listener.Addr()
	}
	return ""
}

func (c *Connector) accept(ctx context.Context) {
	for {
		face, err := c.listener.Load().Accept()
		if err != nil {
			return
		}
		if ctx.Err() != nil {
			face.Close()
			return
		}
		c.tasks.Go(func(ctx context.Context) {
			_, err := c.adopt(ctx, face, nil)
			if err != nil && !errors.Is(err, errSelf) && !errors.Is(err, errNRSClient) {
				c.refusals.Warn(err).Stringer("peer", face.RemoteAddr()).Msg("refused a peer")
			}
		})
	}
}

func (c *Connector) close() {
	c.SetStopping()
	for _, l := range c.links.all() { // before the socket goes, so that peers are told
		l.face.Close()
	}
	if listener := c.listener.Load(); listener != nil {
		listener.Close()
	}
}

// adopt exchanges hellos on a new face, and then serves it until it or ctx ends.
func (c *Connector) adopt(ctx context.Context, face transport.Face, dialled *Neighbour) (*link, error) {
	wanted, cancel := context.WithCancel(face.Context())
	l := &link{
		local: c.local, face: face, began: time.Now(), dialled: dialled != nil, outbox: newOutbox(),
		unwanted: wanted.Done(), closeUnwanted: cancel, heldBack: make(chan struct{}, 1),
		capacity: cmp.Or(dialled, new(Neighbour)).Capacity,
	}
	stop := context.AfterFunc(ctx, face.Close)
	err := c.greet(l)
	if err == nil {
		err = c.links.add(l)
	}
	if errors.Is(err, errSelf) && !l.dialled {
		env.Sleep(face.Context(), helloTimeout) // so that the dialler gets its hello
	}
	if err != nil {
		stop()
		if !errors.Is(err, errNRSClient) {
			face.Close()
		}
		return nil, err
	}
	c.tasks.Go(func(context.Context) {
		defer stop()
		c.serve(ctx, l)
	})
	return l, nil
}

// serve runs a link until its face ends.
func (c *Connector) serve(ctx context.Context, l *link) {
	log := c.node.Log.With().Str("peer", string(l.peer)).Str("transport", string(l.face.Protocol())).Logger()
	log.Debug().Msg("face is up")
	for _, state := range c.states.all() {
		l.outbox.addState(state.Node)
	}
	c.routes.invalidate()
	c.tasks.Go(func(context.Context) { c.server.acceptStreams(l) })
	if l.overUDP() {
		c.tasks.Go(func(context.Context) { l.bundle.sendStripes(l) })
	}
	c.tasks.Go(func(context.Context) { l.sendControl(c.states) })
	c.tasks.Go(func(context.Context) { l.watch() })
	err := l.receiveControl(c.states)
	l.face.Close()
	c.links.remove(l)
	c.routes.invalidate()
	expected := c.stopping.Load() || l.retired.Load() || c.states.get(l.peer).Draining
	if !expected && ctx.Err() == nil {
		log.Warn().Err(err).Msg("face is down")
	}
}

func (c *Connector) greet(l *link) error {
	defer time.AfterFunc(helloTimeout, l.face.Close).Stop()
	f, err := c.exchangeHellos(l)
	if err != nil {
		return err
	}
	if f.Type != transport.FrameHello {
		return fmt.Errorf("the peer is no ingress, router or egress: %w", transport.Unexpected(f))
	}
	peer, err := l.receiveHello(f.Payload)
	if err != nil {
		return err
	}
	l.capacity = cmp.Or(l.capacity, peer.Capacity, c.options.Capacity)
	l.peer = peer.Node
	if face, ok := l.face.(interface{ RelyOnSeals(peerOpensThem bool) }); ok { // it spares a second cipher
		face.RelyOnSeals(peer.Role == routing.Ingress || peer.Role == routing.Egress)
	}
	if l.peer == c.node.Name && peer.Seq == c.run {
		return errSelf
	}
	if l.peer == c.node.Name {
		return fmt.Errorf("%w: it is also named %q; give each node its own name", errNamesake, l.peer)
	}
	return nil
}

// exchangeHellos has a listener wait for the dialler, which may be a client of the NRS.
func (c *Connector) exchangeHellos(l *link) (f transport.Frame, err error) {
	if !l.dialled {
		l.control, err = l.face.Accept()
	} else if l.control, err = l.face.Open(); err == nil {
		err = l.control.Send(l.ownHello())
	}
	if err == nil {
		f, err = l.control.Receive()
	}
	if err != nil || l.dialled {
		return f, err
	}
	if f.Type == transport.FrameCall && c.ToNRS != nil {
		c.ToNRS(&resumed{l.face, &unread{l.control, &f}})
		return f, errNRSClient
	}
	return f, l.control.Send(l.ownHello())
}

// resumed is a face whose first stream has been accepted, and its first frame read.
type resumed struct {
	transport.Face
	first *unread
}

func (r *resumed) Accept() (transport.Stream, error) {
	if first := r.first; first != nil {
		r.first = nil
		return first, nil
	}
	return r.Face.Accept()
}

// Binding is what identities sign.
func (r *resumed) Binding() []byte {
	if bound, ok := r.Face.(interface{ Binding() []byte }); ok {
		return bound.Binding()
	}
	return nil
}

type unread struct {
	transport.Stream
	frame *transport.Frame
}

func (u *unread) Receive() (transport.Frame, error) {
	if f := u.frame; f != nil {
		u.frame = nil
		return *f, nil
	}
	return u.Stream.Receive()
}
