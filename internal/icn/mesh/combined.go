package mesh

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// frameCall starts a stream between the NRS of two combined nodes that are neighbours.
const frameCall transport.FrameType = 30

// errCaller says that a face has gone to the NRS.
var errCaller = errors.New("the peer is a client of the NRS")

// inside is the other parts of a combined node.
type inside struct {
	egressName transport.NodeName
	egress     Handler
	callers    func(transport.Face)
	peers      func(from transport.NodeName, first []byte, stream transport.Stream)
	idle       chan func()

	mu      sync.Mutex
	streams map[*pipe]struct{}
	closed  bool
}

// StartEgress is Start for an egress, which may be part of a combined node.
func (m *Mesh) StartEgress(handler Handler) {
	m.inside.egress = handler
	if !m.options.Combined {
		m.Start(handler)
	}
}

// ServeNRS has a combined node give its NRS the faces of clients. Call it before Start.
func (m *Mesh) ServeNRS(adopt func(transport.Face)) { m.inside.callers = adopt }

// ServePeers sets what answers CallPeer. Call it before Start.
func (m *Mesh) ServePeers(answer func(from transport.NodeName, first []byte, stream transport.Stream)) {
	m.inside.peers = answer
}

// CallPeer opens a stream to a neighbour that is a combined node, with a first message.
func (m *Mesh) CallPeer(peer transport.NodeName, first []byte) (transport.Stream, error) {
	links := m.view.Load().links[peer]
	if len(links) == 0 || !links[0].hello.Load().Combined {
		return nil, fmt.Errorf("there is no link to %s", peer)
	}
	stream, err := links[0].face.Open()
	if err == nil {
		err = stream.Send(transport.Frame{Type: frameCall, Payload: first})
	}
	if err != nil && stream != nil {
		stream.Abort()
	}
	return stream, err
}

// LinkedPeers returns the neighbours that are combined nodes.
func (m *Mesh) LinkedPeers() (peers []transport.NodeName) {
	for peer, links := range m.view.Load().links {
		if links[0].hello.Load().Combined {
			peers = append(peers, peer)
		}
	}
	return peers
}

func (m *Mesh) isInside(dest transport.NodeName) bool {
	return m.options.Combined && (dest == m.node.Name || dest == m.inside.egressName)
}

// handlerOf lets what has passed its home, or needs none, go straight to the egress inside.
func (m *Mesh) handlerOf(in *transport.Interest) Handler {
	if in.Dest == m.inside.egressName && (in.Via.Home != "" || in.Kind == transport.KindExchange) {
		return m.inside.egress
	}
	return m.handler
}

// sendInside hands an interest to another part of this node.
func (m *Mesh) sendInside(in *transport.Interest) transport.Stream {
	own, handler := *in, m.handler
	if in.Dest == m.inside.egressName {
		handler = m.inside.egress
	}
	p := newPipe(m.node.Buffers)
	m.inside.track(p)
	m.serving.Add(1)
	job := func() {
		handler(&own, &p.ends[answerer])
		p.ends[answerer].Close()
		m.inside.untrack(p)
		m.serving.Add(-1)
	}
	select {
	case m.inside.idle <- job:
	default:
		m.tasks.Go(func(ctx context.Context) { work(ctx, job, m.inside.idle) })
	}
	return &p.ends[asker]
}

func (i *inside) track(p *pipe) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.closed {
		p.ends[asker].Abort()
	}
	if i.streams == nil {
		i.streams = make(map[*pipe]struct{})
	}
	i.streams[p] = struct{}{}
}

func (i *inside) untrack(p *pipe) {
	i.mu.Lock()
	defer i.mu.Unlock()
	delete(i.streams, p)
}

func (i *inside) close() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.closed = true
	for p := range i.streams {
		p.ends[asker].Abort()
	}
}

// egressState returns the link state of the egress inside, and adds the link to it to the router's.
func (m *Mesh) egressState(router *routing.State) *routing.State {
	router.Links = append(router.Links, routing.Link{To: m.inside.egressName})
	return &routing.State{
		Node:     m.inside.egressName,
		Role:     routing.Egress,
		Draining: router.Draining,
		Links:    []routing.Link{{To: router.Node}},
		Offer:    routing.Offer{Version: routing.Version, Combined: true, Beyond: router.Beyond, Keys: router.Keys},
	}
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
