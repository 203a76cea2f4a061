package mesh

import (
	"fmt"

	"github.com/iecdn/iecdn/transport"
)

// frameCall starts a stream between the NRS of two combined nodes that are neighbours.
const frameCall transport.FrameType = 30

// Peers makes and answers the calls between combined nodes that are neighbours.
type Peers struct {
	// Answer serves the other end of CallPeer. Set it before the mesh starts.
	Answer func(from transport.NodeName, first []byte, stream transport.Stream)

	routes  *routes
	dialler *Dialler
}

// CallPeer opens a stream to a neighbour that is a combined node, with a first message.
func (p *Peers) CallPeer(peer transport.NodeName, first []byte) (transport.Stream, error) {
	v := p.routes.view.Load()
	if !v.isCombinedNeighbour(peer) {
		return nil, fmt.Errorf("there is no link to %s", peer)
	}
	return v.links[peer][0].open(transport.Frame{Type: frameCall, Payload: first})
}

// LinkedPeers returns the neighbours that are combined nodes.
func (p *Peers) LinkedPeers() (peers []transport.NodeName) {
	v := p.routes.view.Load()
	for peer := range v.links {
		if v.isCombinedNeighbour(peer) {
			peers = append(peers, peer)
		}
	}
	return peers
}

// ListedPeers returns the addresses that the peers' names have. A name without any is there once.
func (p *Peers) ListedPeers() []Listed { return p.dialler.listedPeers() }
