package topology

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
)

// generate returns nil for a spec that is not one of its own.
func generate(spec string) (*Graph, error) {
	kind, size, _ := strings.Cut(spec, ":")
	b := newBuilder(spec)
	var n, levels int
	_, _ = fmt.Sscanf(size, "%dx%d", &n, &levels)
	switch {
	case strings.EqualFold(spec, "abilene"):
		b.abilene()
	case kind != "path" && kind != "tree" && kind != "graph":
		return nil, nil //nolint:nilnil // it may be a file
	case n < 2 || n > MaxSites || kind == "tree" && (levels < 2 || math.Pow(float64(n), float64(levels-1)) > MaxSites):
		return nil, fmt.Errorf("%q: expected path:N, tree:FANOUTxLEVELS or graph:N, of 2 to %d sites", spec, MaxSites)
	case kind == "path":
		b.tree(1, n)
	case kind == "tree":
		b.tree(n, levels)
	default:
		b.graph(n)
	}
	return b.finish()
}

// abilene has the distances in SNDlib (Orlowski, Pióro, Tomaszewski and Wessäly).
func (b *builder) abilene() {
	b.Name = "Abilene"
	for _, l := range []struct {
		a, b string
		km   time.Duration
	}{
		{"Atlanta M5", "Atlanta", 133}, {"Atlanta", "Houston", 1081}, {"Atlanta", "Indianapolis", 591},
		{"Atlanta", "Washington", 901},
		{"Chicago", "Indianapolis", 260}, {"Chicago", "New York", 1147}, {"Denver", "Kansas City", 745},
		{"Denver", "Sunnyvale", 1516},
		{"Denver", "Seattle", 1573}, {"Houston", "Kansas City", 1028}, {"Houston", "Los Angeles", 2196},
		{"Indianapolis", "Kansas City", 903},
		{"Los Angeles", "Sunnyvale", 505}, {"New York", "Washington", 336}, {"Sunnyvale", "Seattle", 1138},
	} {
		b.link(Link{A: b.site(l.a), B: b.site(l.b), Delay: l.km * perKilometre}, true)
	}
}

// tree has its egress at the root, and an ingress at each leaf.
func (b *builder) tree(fanout, levels int) {
	b.Egresses = []int{b.site("1")}
	b.Ingresses = []int{0}
	for range levels - 1 {
		var leaves []int
		for _, parent := range b.Ingresses {
			for range fanout {
				leaves = append(leaves, b.site(strconv.Itoa(len(b.Sites)+1)))
				b.link(Link{A: parent, B: leaves[len(leaves)-1], Delay: defaultDelay}, true)
			}
		}
		b.Ingresses = leaves
	}
}

// graph scatters sites over an area like Europe's, always alike for one size.
// Each joins one or two earlier ones that are near and have many links.
func (b *builder) graph(n int) {
	random := rand.New(rand.NewPCG(uint64(n), 0))
	degrees := make([]float64, n)
	for site := range n {
		b.places[b.site(strconv.Itoa(site+1))] = place{38 + 22*random.Float64(), -8 + 36*random.Float64()}
		for range min(site, 1+min(1, random.IntN(3))) {
			best, highest := 0, -1.0
			for other := range site {
				_, linked := b.links[[2]int{other, site}]
				appeal := (1 + degrees[other]) * random.Float64() / (100 + kilometres(b.places[site], b.places[other]))
				if appeal > highest && !linked {
					best, highest = other, appeal
				}
			}
			b.link(Link{A: site, B: best, Delay: unknownDelay}, true)
			degrees[site], degrees[best] = degrees[site]+1, degrees[best]+1
		}
	}
}
