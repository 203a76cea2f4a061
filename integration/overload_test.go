package integration

import (
	"fmt"
	"testing"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/transport"
)

func TestFloodingPeerIsHeldToItsLimits(t *testing.T) {
	t.Parallel()
	for _, protocol := range []transport.Protocol{transport.QUIC, transport.TLS} {
		t.Run(string(protocol), func(t *testing.T) {
			slow(t)
			origin, net := simple(t, scene.NoCache(config.Ingress), fullChunks)
			origin.File("/film", 4*MiB).File("/new", 3*MiB)
			net.Get("/film").IsFile(4 * MiB)
			face, control := peer(t, net, "flooder", "router", protocol)
			for i := range 2 * routing.MaxNodes {
				state := routing.State{
					Node: transport.NodeName(fmt.Sprint("invented-", i)),
					Role: routing.Router,
					Seq:  1,
				}
				scene.Must(t, control.Send(transport.Frame{Type: transport.FrameLinkState, Payload: state.Encode()}))
			}
			// Interests for a whole chunk that are never read, and then streams that never say what they want.
			greedy := transport.Interest{
				Kind:     transport.KindChunk,
				ID:       net.Manifest("egress", "/film").ChunkID(0),
				Dest:     "router",
				HopLimit: 9,
			}
			opened := 0
			for s, err := face.Open(); err == nil; s, err = face.Open() {
				opened++
				if opened <= 20 {
					scene.Must(t, s.Send(greedy.Frame()))
				}
			}
			scene.Equal(t, "streams are bounded", opened <= 16384+20, true) // those that were answered may have ended
			net.Get("/film").IsFile(4 * MiB)
			net.Get("/new").IsFile(3 * MiB)

			scene.Eventually(
				t,
				"the table is full",
				func() bool { return len(net.Nodes["router"].Mesh.States()) == routing.MaxNodes },
			)
			net.Add(
				"late",
				config.Ingress,
				func(c *config.Config) { c.Neighbours = net.Nodes["ingress"].Config.Neighbours },
			)
			scene.Eventually(t, "a real node still joins", func() bool { return net.Nodes["late"].Ready() == nil })
			net.At("late").Get("/film").IsFile(4 * MiB)
		})
	}
}

func TestPeerThatFloodsRegistrationsGetsFewLeases(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, everywhere)
	granted := 0
	for session := range nrswire.Session(100) {
		if _, err := net.Nodes["egress"].NRS.Call(
			t.Context(),
			scene.Patience,
			&nrswire.Message{Op: nrswire.OpRenew, Node: "flooder", Session: session + 1},
		); err == nil {
			granted++
		}
	}
	scene.Equal(t, "leases", granted, 4)
	origin.File("/film", C)
	net.Get("/film").IsFile(C)
	net.Registered(net.Manifest("egress", "/film").ChunkID(0), "router")
}

func TestOverloadGetsA503WithRetryAfter(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, fullChunks, overTLS, func(c *config.Config) { c.ResponseMemory = 16 * MiB })
	origin.Handle("*", inTwoParts(scene.Bytes("any", 2*MiB), 100*KiB, make(gate))) // only what has arrived counts
	for i := range 1000 {
		if got := net.Open("GET", fmt.Sprint("/", i), nil); got.StatusCode != 200 {
			got.Rest().Is(503).Has("Retry-After: 1")
			scene.Equal(t, "many were served first", i > 50, true)
			return
		}
	}
	t.Error("memory for responses has no bound")
}
