package integration

import (
	"testing"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// shape is one way to run the product. Clients and origins must not be able to tell one from another.
type shape struct {
	name  string
	start func(t testing.TB, origin string, adjust ...scene.Adjust) *scene.Network
}

var (
	roles      = shape{"roles", scene.Simple}
	oneNode    = shape{"node", scene.OneNode}
	threeNodes = shape{"tier", scene.ThreeNodes}

	// uncached is separate roles whose ingress has no cache, so that the router answers.
	uncached = shape{"router", func(t testing.TB, origin string, adjust ...scene.Adjust) *scene.Network {
		return scene.Simple(t, origin, append(adjust, scene.NoCache(config.Ingress), overTLS)...)
	}}
	// throughEdge is separate roles whose client asks an edge.
	throughEdge = shape{"edge", func(t testing.TB, origin string, adjust ...scene.Adjust) *scene.Network {
		net := scene.Simple(t, origin, adjust...)
		net.Client = net.Edge("edge", []string{"ingress"})
		return net
	}}
)

// simple starts an origin, and the shape before it.
func (s shape) simple(t *testing.T, adjust ...scene.Adjust) (*scene.Origin, *scene.Network) {
	t.Helper()
	origin := scene.NewOrigin(t)
	return origin, s.start(t, origin.URL, adjust...)
}

// places starts the shape with three clients: at two ingresses and an edge, or at each node.
func (s shape) places(t *testing.T, origin string, adjust ...scene.Adjust) (*scene.Network, []*scene.Client) {
	t.Helper()
	if s.is(roles) {
		net := scene.NewNetwork(t, origin, "paris - core - egress, lyon - core", adjust...)
		return net, []*scene.Client{net.At("paris"), net.At("lyon"), net.Edge("edge", []string{"paris"})}
	}
	net := s.start(t, origin, adjust...)
	var clients []*scene.Client
	for range 3 {
		clients = append(clients, scene.NewClient(t, net.NextAddr()))
	}
	return net, clients
}

func (s shape) is(other shape) bool { return s.name == other.name }

// onShapes runs a story once on each of some shapes, as subtests with their names.
func onShapes(t *testing.T, shapes []shape, story func(t *testing.T, on shape)) {
	for _, on := range shapes {
		t.Run(on.name, func(t *testing.T) {
			if on.is(threeNodes) {
				lengthy(t) // the peers take a while to elect a leader
			}
			story(t, on)
		})
	}
}

// everyShape runs a story on separate roles, on one node and on a tier of three.
func everyShape(t *testing.T, story func(t *testing.T, on shape)) {
	onShapes(t, []shape{roles, oneNode, threeNodes}, story)
}

// everyFront runs a story on every shape, and also through an ingress without a cache and through an edge.
func everyFront(t *testing.T, story func(t *testing.T, origin *scene.Origin, client *scene.Client)) {
	onShapes(t, []shape{roles, uncached, throughEdge, oneNode, threeNodes}, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		story(t, origin, net.Client)
	})
}
