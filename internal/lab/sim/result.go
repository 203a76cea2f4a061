package sim

import (
	"math"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/lab/stats"
)

// Tier is where a chunk came from. One that joined another's fetch counts for the node where it did.
type Tier byte

// The tiers.
const (
	AtEdge Tier = iota
	AtRouter
	AtEgress
	AtOrigin
)

// Result is the figures of one run. Delays are in milliseconds, from a request
// to its last byte at the edge. Shares are in percent.
type Result struct {
	Mean, P50, P95, P99 float64
	// Offload is the share of the bytes that did not come from the origin.
	Offload float64
	// Bandwidth is in Gbit/s, summed over the links between sites.
	Bandwidth float64
	// Hits is each tier's share of the chunks.
	Hits [AtOrigin + 1]float64
	// LinkSpread and NodeSpread are standard deviations, of the Mbit/s on each
	// link and of the chunks a second that each cache or egress serves.
	LinkSpread, NodeSpread float64
	Failed                 float64

	// Distance is the hops that a chunk and its interests made, over those to its egress and back.
	Distance float64
	// InDomain is the share of the edges' misses that a domain's resolver answered.
	InDomain float64
	// Forwarded and Wrong are for each request: the interests that routers sent
	// on, and those that went to a listed holder or a detour in vain.
	Forwarded, Wrong float64
	// Expected is the share of the interests for a listed holder that it answered itself.
	Expected float64
	// Busiest is the link with the longest queue.
	Busiest Queue
}

// Queue is one direction of a link.
type Queue struct {
	Link string
	// Load is the share of its capacity that was asked of it, and Wait the mean time in its queue.
	Load float64
	Wait time.Duration
}

// Saturated reports whether delays tell of the link's queue rather than of caching.
func (q Queue) Saturated() bool { return q.Load >= 0.95 && q.Wait > 100*time.Millisecond }

func (r *run) busiest() (busiest Queue) {
	seconds := (r.tally.to - r.tally.from).Seconds()
	var longest time.Duration
	for i, link := range r.Graph.Links {
		for side, ends := range [][2]int{{link.B, link.A}, {link.A, link.B}} {
			w := &r.wires[i][side]
			wait := w.waited / time.Duration(max(1, w.turns))
			if w.turns == 0 { // the run ended in its warm-up
				wait = w.free - r.now
			}
			if wait > longest {
				longest = wait
				name := "the link from " + r.Graph.Sites[ends[0]].Name + " to " + r.Graph.Sites[ends[1]].Name
				busiest = Queue{Link: name, Load: ratio(w.measured, seconds*w.capacity), Wait: wait}
			}
		}
	}
	return busiest
}

// Delays are counted in buckets that are each half a percent wider.
const (
	growth  = 1.005
	buckets = 6000
)

type tally struct {
	requests, failed, delay float64
	histogram               [buckets]float64
	from, to                time.Duration
	bytes, chunks           [AtOrigin + 1]float64

	distance, inDomain, forwarded, wrong, listed, expected float64
}

func (t *tally) count(q *request, counter *float64) {
	if q.measured {
		*counter++
	}
}

func (t *tally) begin(q *request) {
	t.count(q, &t.requests)
	if t.requests == 1 {
		t.from = q.At
	}
	t.to = q.At
}

func (t *tally) chunk(x *interest) {
	if q := x.request; q.measured {
		t.bytes[x.tier] += float64(x.Size)
		t.chunks[x.tier]++
		t.distance += float64(x.crossed) / float64(2*max(1, q.ingress.toward(q.egress).Hops-1))
	}
}

func (t *tally) end(q *request, now time.Duration) {
	if q.failed {
		t.count(q, &t.failed)
	} else if took := float64(now - q.At); q.measured {
		t.delay += took
		t.histogram[min(buckets-1, int(math.Log1p(took/1e3)/math.Log(growth)+0.5))]++
	}
}

func (t *tally) percentile(share float64) float64 {
	left := share * (t.requests - t.failed)
	for bucket, n := range &t.histogram {
		left -= n
		if left <= 0 {
			return (math.Pow(growth, float64(bucket)) - 1) / 1e3
		}
	}
	return 0
}

func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

func (r *run) result() Result {
	t := &r.tally
	seconds := (t.to - t.from).Seconds()
	chunks := stats.Sum(t.chunks[:])
	var links, nodes []float64
	for _, wires := range r.wires[:len(r.Graph.Links)] {
		links = append(links, ratio(wires[0].measured+wires[1].measured, seconds)*8/1e6)
	}
	for _, n := range r.nodes {
		if n.role == routing.Egress || n.role == routing.Router && n.Capacity() > 0 {
			nodes = append(nodes, ratio(n.served, seconds))
		}
	}
	result := Result{
		Mean:       ratio(t.delay, t.requests-t.failed) / 1e6,
		P50:        t.percentile(0.5),
		P95:        t.percentile(0.95),
		P99:        t.percentile(0.99),
		Offload:    100 * ratio(stats.Sum(t.bytes[:AtOrigin]), stats.Sum(t.bytes[:])),
		Bandwidth:  stats.Sum(links) / 1e3,
		LinkSpread: stats.Deviation(links),
		NodeSpread: stats.Deviation(nodes),
		Failed:     100 * ratio(t.failed, t.requests),
		Distance:   ratio(t.distance, chunks),
		InDomain:   100 * ratio(t.inDomain, chunks-t.chunks[AtEdge]),
		Forwarded:  ratio(t.forwarded, t.requests),
		Wrong:      ratio(t.wrong, t.requests),
		Expected:   100 * ratio(t.expected, t.listed+t.wrong),
	}
	result.Busiest = r.busiest()
	for tier, n := range t.chunks {
		result.Hits[tier] = 100 * ratio(n, chunks)
	}
	return result
}
