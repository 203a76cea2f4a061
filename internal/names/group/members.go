package group

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

// A member that is away is removed once all listed peers have been met without it for so long.
const removeAfter = 2 * time.Second

// tender founds the group, moves to another, or keeps its members in step with the peers.
type tender struct {
	// founders are those who would have founded it in the last round.
	founders []memberID
	// metSince is since when all listed peers have been met.
	metSince time.Time
}

func (t *tender) tend(ctx context.Context, g *Group) {
	if g.allMet() != nil {
		t.metSince = time.Now()
	}
	var err error
	switch r := g.replica.Load(); {
	case g.mustYield(r):
		err = g.yield(r)
	case r.charter().ID == 0 || r.raft.LastIndex() == 0 && r.charter().Solo:
		err = t.found(g, r)
	case r.leads():
		err = t.steer(g, r)
	}
	if err == nil {
		err = g.carry(ctx)
	}
	if err != nil && ctx.Err() == nil {
		g.refusals.Warn(err).Msg("can't change the members of the purge log; still trying")
	}
}

// listed returns the nodes that the peers' addresses lead to. Without peers, that is this one.
func (g *Group) listed() (nodes []transport.NodeName, missing []string) {
	addresses := g.options.Links.ListedPeers()
	if len(addresses) == 0 {
		return []transport.NodeName{g.node.Name}, nil
	}

	for _, a := range addresses {
		answers := func(other mesh.Listed) bool { return other.Name == a.Name && other.Node != "" }
		if a.Node != "" {
			nodes = append(nodes, a.Node)
		} else if areOneName(addresses) || !slices.ContainsFunc(addresses, answers) {
			missing = append(missing, a.Name)
		}
	}
	slices.Sort(nodes)
	slices.Sort(missing)
	return slices.Compact(nodes), slices.Compact(missing)
}

// allMet returns why the peers are not all here, or nil.
func (g *Group) allMet() error {
	nodes, missing := g.listed()
	if len(missing) > 0 {
		return fmt.Errorf("no node answers at %q", missing)
	}
	if expected := int(g.expect.Load()); len(nodes) < expected {
		return fmt.Errorf("only %d of the %d expected peers have met", len(nodes), expected)
	}
	return nil
}

// found starts a group if all listed peers have met, none has a group, and this node is their first.
func (t *tender) found(g *Group, r *replica) error {
	before := t.founders
	t.founders = g.founders(r)
	alone := len(t.founders) == 1
	if len(t.founders) == 0 || t.founders[0] != r.id || !alone && !slices.Equal(t.founders, before) {
		return nil
	}
	g.joining.Lock()
	defer g.joining.Unlock()
	if r != g.replica.Load() || r.charter().ID != 0 && !r.charter().Solo {
		return nil
	}
	if err := r.setCharter(charter{ID: purge.NewEpoch(), Solo: alone}); err != nil {
		return err
	}
	defer r.hurry()
	return r.raft.BootstrapCluster(configurationOf(t.founders[:min(len(t.founders), maxVoters)]...)).Error()
}

func (g *Group) founders(r *replica) (founders []memberID) {
	greetings := *g.greetings.Load()
	for _, peer := range greetings {
		if peer.Charter.ID != 0 {
			return nil
		}
	}
	nodes, _ := g.listed()
	for _, name := range nodes {
		id := greetings[name].Member
		if name == g.node.Name {
			id = r.id
		}
		founders = append(founders, id)
	}
	if g.allMet() != nil || slices.Contains(founders, "") {
		return nil
	}
	return founders
}

// mustYield reports whether a peer's group takes the place of this node's: one that was recovered
// later, or any if this node has only ever been alone.
func (g *Group) mustYield(r *replica) bool {
	own := r.charter()
	for _, peer := range *g.greetings.Load() {
		other := peer.Charter
		if own.ID == 0 || other.ID == 0 || other.ID == own.ID {
			continue
		}
		alike := own.Solo && other.Solo || own.Recoveries > 0 && own.Recoveries == other.Recoveries
		if other.Recoveries > own.Recoveries || own.Solo && !other.Solo || alike && other.ID < own.ID {
			return true
		}
	}
	return r.id.name() != g.node.Name && !own.Solo && g.Joining() // a renamed node is a newcomer
}

func (g *Group) yield(r *replica) error {
	g.joining.Lock()
	defer g.joining.Unlock()
	if r != g.replica.Load() {
		return nil
	}
	g.node.Log.Warn().Msg("leaving this node's purge log for that of its peers")
	if r.charter().Solo { // no other node has its purges
		g.carried = r.state.snapshot().Entries
	}
	return g.leave()
}

func (g *Group) carry(ctx context.Context) error {
	for len(g.carried) > 0 && g.replica.Load().isCurrent() {
		count := purge.Fit(g.carried)
		if _, err := g.Append(ctx, purge.Place{}, g.carried[:count]); err != nil {
			return err
		}
		g.carried = g.carried[count:]
	}
	return nil
}

// steer has the leader add each linked peer, and give the votes to those that are listed.
func (t *tender) steer(g *Group, r *replica) error {
	greetings := map[transport.NodeName]greeting{g.node.Name: g.greeting()}
	maps.Copy(greetings, *g.greetings.Load())
	for _, peer := range greetings {
		isMember := func(s raft.Server) bool { return memberID(s.ID) == peer.Member }
		willing := peer.Charter.ID == 0 || peer.Charter.ID == r.charter().ID
		if willing && !slices.ContainsFunc(r.servers(), isMember) {
			return g.add(r, peer.Member)
		}
	}
	listed, missing := g.listed()
	// Only while all who are listed answer is it sure that another is not. One may have gone since this round began.
	allMet := len(missing) == 0 && time.Since(t.metSince) > removeAfter
	sure := allMet && !slices.ContainsFunc(listed, func(name transport.NodeName) bool {
		return !greetings[name].Current
	})
	for _, s := range r.servers() {
		id := memberID(s.ID)
		peer, linked := greetings[id.name()]
		isListed := slices.Contains(listed, id.name())
		switch {
		case linked && peer.Member != id || !linked && sure && g.mayShrink(r, s):
			return r.raft.RemoveServer(s.ID, 0, callTimeout).Error()
		case s.Suffrage == raft.Voter && linked && !isListed && sure:
			return r.raft.DemoteVoter(s.ID, 0, callTimeout).Error()
		case s.Suffrage != raft.Voter && isListed && peer.Current && len(r.voters()) < maxVoters:
			return r.raft.AddVoter(s.ID, s.Address, 0, callTimeout).Error()
		}
	}
	return nil
}

// mayShrink keeps three voters where one name stands for all peers, since it may drop those that have only stopped.
func (g *Group) mayShrink(r *replica, s raft.Server) bool {
	return s.Suffrage != raft.Voter || !areOneName(g.options.Links.ListedPeers()) || len(r.voters()) > 3
}

func areOneName(addresses []mesh.Listed) bool {
	isOther := func(a mesh.Listed) bool { return a.Name != addresses[0].Name }
	return len(addresses) > 0 && !slices.ContainsFunc(addresses, isOther)
}

func (g *Group) add(r *replica, id memberID) error {
	if r.id.name() != g.node.Name { // others could not call it
		return g.yield(r)
	}
	c := r.charter()
	c.Solo = false
	if err := r.setCharter(c); err != nil {
		return err
	}
	g.node.Log.Info().Str("peer", string(id.name())).Msg("a node joins the purge log")
	return r.raft.AddNonvoter(raft.ServerID(id), raft.ServerAddress(id), 0, callTimeout).Error()
}
