package papers

import (
	"fmt"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/transport"
)

func sado(s *study) {
	s.Title = `Li, Zhao, Xu, Jiang and Yang, "A smart routing scheme for named data networks"`
	const packet, file = 1500, 100 * 1500
	setup := func(g *topology.Graph, files int) sim.Setup {
		base := idealised(g, workload.Zipf{Objects: files, Count: s.scaled(5000), Skew: 0.85, Rate: 100, Size: file})
		base.ChunkSize = packet
		base.Window = 10
		base.RouterCache = 10 * file
		return base
	}
	// The paper's levels count the server, which is the root here, and the clients, which are the ingresses.
	tree := func(levels int) *topology.Graph {
		g := builtIn(fmt.Sprint("tree:2x", levels-1))
		g.Sites[0].Storage = new(units.Size)
		return g
	}
	distance := func(r *sim.Result) float64 { return r.Distance }
	load := func(r *sim.Result) float64 { return 1 - r.Offload/100 }
	contenders := []string{"sado", "lce+onpath", "wave+onpath"}
	byFiles := s.sweep("binary tree of 8 levels", "files", []float64{1000, 1500, 2000}, contenders,
		func(x float64) sim.Setup { return setup(tree(8), int(x)) })
	sweeps := []*sweep{
		byFiles,
		s.sweep("binary trees, 10,000 files", "levels", []float64{6, 8, 10}, contenders,
			func(x float64) sim.Setup { return setup(tree(int(x)), 10_000) }),
	}
	g := withRoles(s.graphs("a network from CAIDA", 196)[0], 100, 5)
	sweeps = append(sweeps, s.sweep(g.Name, "files", []float64{1000, 3500}, contenders,
		func(x float64) sim.Setup { return setup(g, int(x)) }))
	for _, w := range sweeps {
		s.plot(w, "distance (ratio to the server's)", distance)
		s.plot(w, "server load (share of packets)", load)
	}
	ours := byFiles.at(1000, "sado")
	ccn := byFiles.at(1000, "lce+onpath")
	s.claim("distance ratio, SADO and CCN", "0.57 and 0.68", "%s and %s", ours.Estimate(distance),
		ccn.Estimate(distance))
	s.claim("server load, SADO and CCN", "0.18 and 0.51", "%s and %s", ours.Estimate(load), ccn.Estimate(load))
	for _, weights := range [][]int64{{1, 3}, {1, 2, 3, 4}, {4, 3, 2, 1}, {1, 1, 1, 1, 1, 5}} {
		var want, got []string
		for i, share := range keeperShares(weights, s.scaled(200_000)) {
			want = append(want, fmt.Sprint(100*weights[i]/stats.Sum(weights)))
			got = append(got, fmt.Sprintf("%.1f", share))
		}
		s.claim(fmt.Sprint("objects kept on a path with the weights ", weights), strings.Join(want, ", ")+"%", "%s%%",
			strings.Join(got, ", "))
	}
}

// onPath is a router of some weight, with just what SADO's placement looks at.
type onPath struct {
	strategy.View
	position int
	weight   int64
}

func (r onPath) Name() transport.NodeName {
	return transport.NodeName(fmt.Sprint("router", r.position))
}
func (r onPath) Capacity() int64       { return r.weight }
func (onPath) EgoBetweenness() float64 { return 1 }

// keeperShares returns the percentage of objects that each router of a path is drawn for.
func keeperShares(weights []int64, objects int) []float64 {
	var routers []*strategy.Node
	for i, weight := range weights {
		routers = append(routers,
			strategy.NewNode(strategy.Choice{Placement: "sado"}, onPath{position: i, weight: weight}, nil))
	}
	shares := make([]float64, len(weights))
	for object := range objects {
		p := &strategy.Packet{Fields: strategy.Fields{Object: strategy.Mix(uint64(object))}}
		for _, r := range routers {
			r.Forward(p)
		}
		shares[p.Keeper-1] += 100 / float64(objects)
	}
	return shares
}
