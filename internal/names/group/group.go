// Package group replicates the purge log among like nodes, with Raft. It forms the group and keeps its
// members in step with the peers. It knows nothing of HTTP or caches.
package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

const (
	// Up to maxVoters nodes vote, and the others follow.
	maxVoters = 5
	// Each node greets its peers, and asks the leader how far the log has come, this often.
	roundEvery  = 250 * time.Millisecond
	callTimeout = time.Second
	// A follower that hears no leader for one to two electAfter stands for election.
	electAfter = 600 * time.Millisecond
)

// Links is the part of the mesh that a group needs.
type Links interface {
	CallPeer(peer transport.NodeName, first []byte) (transport.Stream, error)
	LinkedPeers() []transport.NodeName
	ListedPeers() []mesh.Listed
}

// Options configure a member.
type Options struct {
	Links Links
	// Dir may be empty. The node is then a newcomer after each start.
	Dir      string
	Retained int
}

// Group is one node's part in the replicated log. It implements nrs.Log.
type Group struct {
	node    env.Node
	options Options
	tasks   *env.Tasks
	changed env.Event
	began   time.Time
	// own are this node's followers, and heard those of all nodes.
	own, heard nrs.Roll
	expect     atomic.Int64
	reopened   bool
	board      nrs.Names
	refusals   *env.Refusals

	// replica is replaced, under joining, when the node moves to another group.
	replica atomic.Pointer[replica]
	joining sync.Mutex
	// greetings are the linked peers' latest.
	greetings atomic.Pointer[map[transport.NodeName]greeting]
	// carried are the purges of a group that the node has left. They belong to the goroutine that tends.
	carried []purge.Entry
}

// Open starts a member. It takes part once Start is called.
func Open(node env.Node, options Options) (*Group, error) {
	g := &Group{node: node, options: options, tasks: env.NewTasks(), began: time.Now(), board: nrs.NewEmbedded()}
	g.refusals = node.Refusals()
	g.greetings.Store(new(map[transport.NodeName]greeting))
	r, err := g.openReplica()
	if err != nil {
		return nil, err
	}
	g.reopened = r.charter().ID != 0
	g.replica.Store(r)
	return g, nil
}

// Start begins to look for the others. Call it when the links know their peers.
func (g *Group) Start() {
	g.tasks.Go(func(ctx context.Context) {
		t := tender{metSince: time.Now()}
		for more := true; more; more = env.Sleep(ctx, roundEvery) {
			g.greetAll(ctx)
			t.tend(ctx, g)
		}
	})
	g.tasks.Go(func(ctx context.Context) {
		for wait := time.Duration(0); env.Sleep(ctx, wait); {
			wait = roundEvery
			if g.catchUp(ctx) != nil {
				wait /= 10
			}
		}
	})
}

// SetExpected says how many peers behind one name must have met before a group starts. Zero means all that it has.
func (g *Group) SetExpected(peers int) { g.expect.Store(int64(peers)) }

// StepDown has another node lead, before a planned stop.
func (g *Group) StepDown(context.Context) {
	if r := g.replica.Load(); r.leads() && len(r.voters()) > 1 {
		_ = r.raft.LeadershipTransfer().Error() // else they elect one
	}
}

// Close stops the member.
func (g *Group) Close() {
	g.tasks.Close()
	g.joining.Lock()
	defer g.joining.Unlock()
	g.replica.Load().close()
}

// Leads reports whether this node is the leader.
func (g *Group) Leads() bool { return g.replica.Load().leads() }

// Votes reports whether this node does, as far as it knows.
func (g *Group) Votes() bool {
	r := g.replica.Load()
	return slices.Contains(r.voters(), r.id)
}

// Joining reports whether a linked peer has the current log, so that this node soon will.
func (g *Group) Joining() bool {
	for _, peer := range *g.greetings.Load() {
		if peer.Current {
			return true
		}
	}
	return false
}

// Trouble returns why the node can take no purge, or nil.
func (g *Group) Trouble() error {
	r := g.replica.Load()
	if r.isCurrent() {
		return nil
	}
	if r.charter().ID == 0 && !g.Joining() {
		return fmt.Errorf("the purge log has not started, because %w",
			cmp.Or(g.allMet(), errors.New("its members are still joining")))
	}
	var missing []transport.NodeName
	voters := r.voters()
	for _, voter := range voters {
		if voter != r.id && (*g.greetings.Load())[voter.name()].Member != voter {
			missing = append(missing, voter.name())
		}
	}
	if 2*len(missing) >= len(voters) && len(missing) > 0 {
		return fmt.Errorf(`the purge log has no majority without %q; if they are gone for good, run "iecdn recover"`,
			missing)
	}
	return errors.New("the purge log has no leader at the moment")
}
