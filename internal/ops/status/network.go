package status

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/transport"
)

// Silence is the age of a report at which its node counts as gone. Nodes report each second.
const Silence = 3500 * time.Millisecond

// Network is the view from one node.
type Network struct {
	Node  transport.NodeName `json:"node"`
	Nodes []Node             `json:"nodes"`
	Links []Link             `json:"links"`
	// Hour is the last hour. Sites is nil where there is no content key.
	Hour  Summary   `json:"hour"`
	Sites []Summary `json:"sites"`
	// Curve says what more or less storage would have bought in that hour.
	Curve    []Point  `json:"curve"`
	Problems []string `json:"problems"`
	// Minutes is that hour, the oldest minute first. Origins and Costs are empty where there is no content key.
	Minutes []Minute           `json:"minutes"`
	Origins []origin.Condition `json:"origins"`
	Costs   []traffic.Cost     `json:"costs"`
}

// State is whether a node takes part.
type State string

// The states.
const (
	Up       State = "up"
	Draining State = "draining"
	Down     State = "down"
)

// Node is one line of the view.
type Node struct {
	Name  transport.NodeName `json:"name"`
	Role  identity.Role      `json:"role"`
	State State              `json:"state"`
	// Storage is what a router offers, and Share its part of the homes in its pool.
	Storage int64            `json:"storage"`
	Share   float64          `json:"share"`
	Pool    routing.PoolName `json:"pool,omitempty"`
	// Rate is the bytes a second that now arrive on its links.
	Rate int64 `json:"rate"`

	// The rest is from its report. Sent went to clients, and Fetched came from upstream, in the last hour.
	Version  string   `json:"version"`
	Uptime   int64    `json:"uptime"`
	Problems []string `json:"problems"`
	Used     int64    `json:"used"`
	Size     int64    `json:"size"`
	Sent     uint64   `json:"sent"`
	Fetched  uint64   `json:"fetched"`
}

// Link is a link as its ends announce it.
type Link struct {
	From transport.NodeName `json:"from"`
	To   transport.NodeName `json:"to"`
	Up   bool               `json:"up"`
	// Delay is the round trip in milliseconds. Rate, of the busier direction, and Capacity are in bytes a second.
	Delay    float64 `json:"delay"`
	Rate     int64   `json:"rate"`
	Capacity int64   `json:"capacity"`
}

// Heard is all that one node has heard of the network.
type Heard struct {
	Self transport.NodeName
	// States is empty at a node without faces, and Codec nil at one without the content key.
	States  []*routing.State
	Reports map[transport.NodeName]*Report
	Codec   *chunker.Codec

	opened map[*Report]Private
}

// Add takes a report, unless a later one of its node is there.
func (h *Heard) Add(r *Report) {
	if known := h.Reports[r.Name]; known == nil || r.Age < known.Age {
		h.Reports[r.Name] = r
	}
}

type states map[transport.NodeName]*routing.State

func (s states) link(from, to transport.NodeName) (routing.Link, bool) {
	if s[from] == nil {
		return routing.Link{}, false
	}
	at := slices.IndexFunc(s[from].Links, func(l routing.Link) bool { return l.To == to })
	if at < 0 {
		return routing.Link{}, false
	}
	return s[from].Links[at], true
}

// reached returns the nodes that working links lead to. What is cut off may be alive, but its last word is old.
func (s states) reached(from transport.NodeName) map[transport.NodeName]bool {
	reached := map[transport.NodeName]bool{from: true}
	for queue := []transport.NodeName{from}; len(queue) > 0 && s[from] != nil; queue = queue[1:] {
		for _, l := range s[queue[0]].Links {
			if _, both := s.link(l.To, queue[0]); both && !reached[l.To] {
				reached[l.To] = true
				queue = append(queue, l.To)
			}
		}
	}
	return reached
}

// survey returns the link state of all nodes with faces, and which nodes are alive.
func (h *Heard) survey() (states, map[transport.NodeName]bool) {
	known := make(states)
	for _, state := range h.States {
		if state.Owner() == state.Node {
			known[state.Node] = state
		}
	}
	alive := known.reached(h.Self)
	for name, report := range h.Reports {
		state, err := routing.Decode(report.LinkState)
		hasFaces := err == nil && state.Node == name
		if hasFaces && known[name] == nil {
			known[name] = state
		}
		if !hasFaces || len(h.States) == 0 {
			alive[name] = report.Age < Silence
		}
	}
	return known, alive
}

// Network puts it all together.
func (h *Heard) Network() Network {
	known, alive := h.survey()
	n := Network{Node: h.Self, Links: []Link{}}
	names := slices.Concat(slices.Collect(maps.Keys(known)), slices.Collect(maps.Keys(h.Reports)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		node := Node{Name: name, State: Up, Problems: []string{}}
		node.addReport(h.Reports[name])
		node.addState(known[name])
		if !alive[name] {
			node.State = Down
		}
		n.Nodes = append(n.Nodes, node)
		n.addLinks(known, name, alive)
	}
	n.addShares()
	n.Hour, n.Sites = h.summaries()
	n.Curve = h.curve(n.Hour, n.Nodes)
	n.Minutes = h.minutes()
	n.Origins, n.Costs = h.origins(n.Nodes)
	n.Problems = h.problems(n.Nodes)
	return n
}

func (n *Node) addState(state *routing.State) {
	if state == nil {
		return
	}
	n.Role = cmp.Or(identity.Role(state.Role), n.Role)
	if state.Combined {
		n.Role = identity.Node
	}
	n.Storage, n.Pool = state.Storage, state.Pool
	for _, l := range state.Links {
		n.Rate += int64(l.Rate)
	}
	if state.Draining {
		n.State = Draining
	}
}

func (n *Node) addReport(r *Report) {
	if r == nil {
		return
	}
	n.Role, n.Version = r.Role, r.Version
	n.Uptime = int64(r.Uptime.Seconds())
	n.Problems = append(n.Problems, r.Problems...)
	n.Used, n.Size = r.Used, r.Size
	n.Sent = traffic.Sum(r.Hour.Bytes[:])
	n.Fetched = r.Hour.Fetched
}

func (n *Network) addLinks(known states, from transport.NodeName, alive map[transport.NodeName]bool) {
	if known[from] == nil {
		return
	}
	for _, l := range known[from].Links {
		if known[from].Combined && l.To == routing.EgressOf(from) {
			continue
		}
		if back, both := known.link(l.To, from); !both || from < l.To {
			n.Links = append(n.Links, Link{
				From: from, To: l.To, Up: both && alive[from] && alive[l.To],
				Delay: l.Delay.Seconds() * 1000, Rate: int64(max(l.Rate, back.Rate)), Capacity: int64(l.Capacity),
			})
		}
	}
}

func (n *Network) addShares() {
	pools := make(map[routing.PoolName]int64)
	for _, node := range n.Nodes {
		if node.State == Up {
			pools[node.Pool] += node.Storage
		}
	}
	for i, node := range n.Nodes {
		if node.State == Up && node.Storage > 0 && pools[node.Pool] > 0 {
			n.Nodes[i].Share = float64(node.Storage) / float64(pools[node.Pool])
		}
	}
}
