package integration

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/names/group"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// step is one append or read of the purge log, by the number of the last entry that it has shown.
type step struct {
	appends bool
	seq     uint64
}

// logModel lets failed appends take effect unseen, so numbers may leap but never fall back.
func logModel() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return uint64(0) },
		Step: func(state, _, output any) (bool, any) {
			head, _ := state.(uint64)
			s, _ := output.(step)
			return s.seq > head || s.seq == head && !s.appends, s.seq
		},
	}
}

// shapedTier is nodes whose links can be cut.
type shapedTier struct {
	*scene.Network
	t     *testing.T
	names []string
	links map[[2]int]*shaper.Link
	// gates keep clients from a node while it is closed.
	gates []sync.RWMutex
}

func newShapedTier(t *testing.T, size int) *shapedTier {
	s := &shapedTier{
		Network: scene.NewTier(t, scene.NewOrigin(t).URL),
		t:       t,
		links:   map[[2]int]*shaper.Link{},
		gates:   make([]sync.RWMutex, size),
	}
	var addresses []string
	for i := range size {
		s.names, addresses = append(s.names, fmt.Sprint("n", i)), append(addresses, scene.FreeAddr(t))
	}
	for i, name := range s.names {
		s.Add(name, config.Node, func(c *config.Config) {
			c.PeerListen, c.Listen = units.Address(addresses[i]), units.Address(scene.FreeAddr(t))
			c.DataDir, c.Disk, c.DeadAfter, c.Transport = units.Path(t.TempDir()), 0, time.Second, "tls"
			for j, address := range addresses {
				s.links[[2]int{i, j}] = relayTo(t, address)
				c.Peers = append(c.Peers, config.Peer(s.links[[2]int{i, j}].Addr()))
			}
		})
	}
	return s
}

// harm cuts off, kills or wipes a minority, and returns how to mend that.
func (s *shapedTier) harm(random *rand.Rand) (mend func()) {
	victims := random.Perm(len(s.names))[:1+random.IntN(len(s.names)/2)]
	leader := slices.IndexFunc(s.names, func(name string) bool { return s.Nodes[name].Group.Leads() })
	if leader >= 0 && random.IntN(2) == 0 && !slices.Contains(victims, leader) {
		victims[0] = leader
	}
	kind := random.IntN(3)
	s.t.Logf("%s %v, while %d leads", []string{"cutting off", "killing", "wiping"}[kind], victims, leader)
	if kind == 0 {
		for ends, link := range s.links {
			link.Set(shaper.Shape{Cut: slices.Contains(victims, ends[0]) != slices.Contains(victims, ends[1])})
		}
		return func() {
			for _, link := range s.links {
				link.Set(shaper.Shape{})
			}
		}
	}
	for _, i := range victims {
		s.gates[i].Lock()
		s.Nodes[s.names[i]].Close()
		if kind == 2 {
			scene.Must(s.t, os.RemoveAll(string(s.Nodes[s.names[i]].Config.DataDir)))
		}
	}
	return func() {
		for _, i := range victims {
			s.Start(s.names[i])
			s.gates[i].Unlock()
		}
	}
}

func (s *shapedTier) whole() {
	scene.Eventually(s.t, "all vote in one group", func() bool {
		return !slices.ContainsFunc(s.names, func(name string) bool {
			g := s.Nodes[name].Group
			return g.Trouble() != nil || !g.Votes()
		})
	})
}

func TestNoPurgeIsLostAndNoSecondGroupFormsUnderFaults(t *testing.T) {
	t.Parallel()
	slow(t)
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("IECDN_TEST_FAULTS"), "5"))
	scene.Must(t, err)
	for _, size := range []int{3, 5} {
		t.Run(fmt.Sprint(size, " nodes"), func(t *testing.T) {
			t.Parallel()
			s := newShapedTier(t, size)
			h := &history{logged: map[uint64]string{}, groups: map[[2]uint64]bool{}, began: time.Now()}
			ctx, stop := context.WithCancel(t.Context())
			var clients sync.WaitGroup
			for i, name := range s.names {
				clients.Go(func() {
					for turn := 0; env.Sleep(ctx, 20*time.Millisecond); turn++ {
						if s.gates[i].TryRLock() {
							h.act(ctx, s.Nodes[name].Group, i, turn)
							s.gates[i].RUnlock()
						}
					}
				})
			}
			random := rand.New(rand.NewPCG(uint64(size), 1))
			for range rounds {
				s.whole()
				mend := s.harm(random)
				before := h.appended.Load()
				scene.Eventually(t, "the majority goes on", func() bool { return h.appended.Load() > before+30 })
				mend()
			}
			s.whole()
			stop()
			clients.Wait()
			h.check(t, s)
		})
	}
}

// history is what the clients of a log have seen.
type history struct {
	began    time.Time
	appended atomic.Int64
	mu       sync.Mutex
	steps    []porcupine.Operation
	logged   map[uint64]string
	// groups holds each pair of a group and an epoch that has answered.
	groups map[[2]uint64]bool
}

func (h *history) act(ctx context.Context, g *group.Group, client, turn int) {
	called, value := time.Since(h.began), fmt.Sprint(client, "-", turn)
	var place purge.Place
	var err error
	if turn%2 == 0 {
		place, err = g.Append(ctx, purge.Place{}, []purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: value}})
	} else {
		place, err = g.Head(ctx)
	}
	if err != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.groups[[2]uint64{g.ID(), place.Epoch}] = true
	h.steps = append(h.steps, porcupine.Operation{
		ClientId: client, Call: int64(called), Return: int64(time.Since(h.began)), Output: step{turn%2 == 0, place.Seq},
	})
	if turn%2 == 0 {
		h.logged[place.Seq] += value
		h.appended.Add(1)
	}
}

func (h *history) check(t *testing.T, s *shapedTier) {
	t.Logf("%d steps, of which %d appends", len(h.steps), len(h.logged))
	scene.Equal(t, "groups and epochs", len(h.groups), 1)
	scene.Equal(t, "the history", porcupine.CheckOperationsTimeout(logModel(), h.steps, time.Minute), porcupine.Ok)
	for _, name := range s.names {
		g := s.Nodes[name].Group
		head, err := g.Head(t.Context())
		scene.Must(t, err)
		var entries []purge.Entry
		for at := (purge.Place{}); at.Seq < head.Seq; {
			batch, err := g.Read(t.Context(), at)
			scene.Must(t, err)
			entries, at = append(entries, batch.Entries...), batch.End()
		}
		for seq, value := range h.logged {
			if seq > uint64(len(entries)) || entries[seq-1].Value != value {
				t.Fatalf("%s has lost entry %d, %q", name, seq, value)
			}
		}
	}
}

func TestNodesWithIdentitiesKeepARouterOutOfTheirGroup(t *testing.T) {
	t.Parallel()
	slow(t)
	r := newTier(t, 3)
	r.list(0, 1)
	scene.Run(t, r.dir, "iecdn", "keygen", "--authority")
	for i, role := range []string{"node", "node", "router"} {
		scene.Run(t, r.dir, "iecdn", "keygen", "--issue", fmt.Sprint("n", i), "--role", role, "--storage", "1GiB")
	}
	start := func(i int, variables ...string) *scene.Process {
		n := r.nodes[i]
		variables = append(
			variables,
			fmt.Sprint("IECDN_NAME=n", i),
			"IECDN_PEER_LISTEN="+n.peer,
			"IECDN_LISTEN="+n.Addr,
			"IECDN_ADMIN="+n.admin,
		)
		return scene.Spawn(t, r.dir, "env", append(variables, "iecdn", "node", "--config", "node.yaml")...)
	}
	identified := []string{"IECDN_IDENTITY_FILE={name}.identity", "IECDN_AUTHORITY_FILE=authority.pem"}
	for i := range 2 {
		r.nodes[i].Process = start(i, identified...)
		r.nodes[i].Log.Says(t, "started")
	}
	r.whole(0)
	start(2, identified...).Log.Says(t, "its identity is for the role router")
	start(2).Log.Says(t, "started")
	r.nodes[0].Log.Says(t, "it shows no identity")
	scene.Equal(t, "the origin's share", r.refetched(), 1)
	scene.Contains(t, r.purge(r.nodes[1]), `2 node(s): ["n0" "n1"]`)
}
