package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/scene"
)

// tier is real processes that share one file.
type tier struct {
	t       *testing.T
	dir     string
	origin  *scene.Origin
	edition atomic.Int64
	nodes   []*tierNode
	// siteKeys are more keys of its one site, each after a comma.
	siteKeys string
}

type tierNode struct {
	*scene.Process
	*scene.Client
	peer, admin, data string
	// binary is empty for this build.
	binary string
}

const tierObjects, tierObject = 40, 300 * KiB

func newTier(t *testing.T, nodes int) *tier {
	slow(t)
	r := &tier{t: t, dir: t.TempDir(), origin: scene.NewOrigin(t).Handle("*", scene.Version("any", tierObject))}
	r.origin.Handle("/edition", func(w http.ResponseWriter, req *http.Request) {
		scene.Version(fmt.Sprint(r.edition.Load()), 10, `ETag: "same"`)(w, req)
	})
	scene.Run(t, r.dir, "iecdn", "keygen")
	for range nodes {
		r.nodes = append(r.nodes, &tierNode{
			Client: scene.NewClient(
				t,
				scene.FreeAddr(t),
			),
			peer:  scene.FreeAddr(t),
			admin: scene.FreeAddr(t),
			data:  t.TempDir(),
		})
	}
	return r
}

// list writes the file with some nodes as peers, and reloads those that run. Without any, it has no keys.
func (r *tier) list(numbers ...int) {
	text := "role: node\ncache: 16MiB\ndisk: 256MiB\nlog: {access: off}\nsites: [{hosts: '*', origins: '" + r.origin.URL + "'" + r.siteKeys + "}]\n"
	if len(numbers) > 0 {
		text += "network_key_file: network.key\ncontent_key_file: content.key\npeers:\n"
	}
	for _, i := range numbers {
		text += "  - " + r.nodes[i].peer + "\n"
	}
	scene.Write(r.t, r.dir, "node.yaml", text)
	for _, n := range r.running() {
		n.Reload()
	}
}

func (r *tier) running() []*tierNode {
	return slices.DeleteFunc(slices.Clone(r.nodes), func(n *tierNode) bool { return n.Process == nil })
}

func (r *tier) start(numbers ...int) {
	for _, i := range numbers {
		n := r.nodes[i]
		n.Process = scene.Spawn(
			r.t,
			r.dir,
			"env",
			"IECDN_PEER_LISTEN="+n.peer,
			"IECDN_LISTEN="+n.Addr,
			"IECDN_ADMIN="+n.admin,
			"IECDN_DATA_DIR="+n.data,
			cmp.Or(n.binary, "iecdn"),
			"node",
			"--config",
			"node.yaml",
		)
		n.Log.Says(r.t, "started")
	}
}

func (r *tier) kill(i int) {
	r.nodes[i].Kill()
	r.nodes[i].Process = nil
}

func (r *tier) stop(i int) {
	r.nodes[i].Stop()
	r.nodes[i].Process = nil
}

func (r *tier) view(from *tierNode) (view status.Network) {
	scene.Must(r.t, json.Unmarshal(scene.NewClient(r.t, from.admin).Get("/status.json", "Host: localhost").Data, &view))
	return view
}

// whole waits until the running nodes have found each other, can purge, and have spares.
func (r *tier) whole(objects int) {
	r.t.Helper()
	for _, n := range r.running() {
		scene.Eventually(r.t, "the tier is whole", func() bool {
			view, up, used := r.view(n), 0, int64(0)
			for _, node := range view.Nodes {
				if node.State == status.Up && len(node.Problems) == 0 {
					up, used = up+1, used+node.Used
				}
			}
			return up == len(r.running()) && used >= int64(min(up, 2)*objects*tierObject)
		})
	}
}

// purge brings out the next edition, and returns what the command said.
func (r *tier) purge(at *tierNode) string {
	r.t.Helper()
	r.edition.Add(1)
	began := time.Now()
	said := scene.Run(r.t, r.dir, "iecdn", "purge", "--admin", at.admin, "http://"+scene.Host+"/edition")
	r.t.Logf("a purge took %.1f s", time.Since(began).Seconds())
	if os.Getenv("IECDN_TEST_QUIET") != "" {
		atMost(r.t, "seconds for a purge", time.Since(began).Seconds(), 5)
	}
	return said
}

// refetched reads everything at every running node, and returns the share that has come from the origin.
func (r *tier) refetched() (share float64) {
	r.t.Helper()
	for _, n := range r.running() {
		share += fetchSet(r.origin, n.Client, tierObjects, tierObject)
		n.Get("/edition").HasBody(scene.Bytes(fmt.Sprint(r.edition.Load()), 10))
	}
	return share
}

// downloading keeps checked downloads running through some nodes.
func (r *tier) downloading(through ...*tierNode) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var wg sync.WaitGroup
	for _, n := range through {
		wg.Go(func() {
			for i := 0; env.Sleep(ctx, 10*time.Millisecond); i++ {
				n.Get(fmt.Sprint("/", i%tierObjects)).HasBody(scene.Bytes("any", tierObject))
			}
		})
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

func TestThreeNodesAreOneCacheThatOutlivesAnyOfThem(t *testing.T) {
	t.Run("the leader, which keeps its disk", func(t *testing.T) {
		loseAndReturn(t, true, func(n *tierNode) {
			_, err := os.Stat(filepath.Join(n.data, "group", "raft.db"))
			scene.Must(t, err)
		})
	})
	t.Run("a follower, which loses its disk", func(t *testing.T) {
		loseAndReturn(t, false, func(n *tierNode) { n.data = t.TempDir() })
	})
}

func (n *tierNode) leads(t *testing.T) bool {
	metrics := scene.NewClient(t, n.admin).Get("/metrics", "Host: localhost").Data
	return regexp.MustCompile(`(?m)^iecdn_purge_log_role\S* 2$`).Match(metrics)
}

// loseAndReturn kills the leader or another node of three, and starts it again.
func loseAndReturn(t *testing.T, leader bool, meanwhile func(*tierNode)) {
	t.Parallel()
	r := newTier(t, 3)
	r.list(0, 1, 2)
	r.start(0, 1, 2)
	r.whole(0)
	scene.Equal(t, "times that the origin sends each object", r.refetched(), 1)
	r.whole(tierObjects)
	i := -1
	scene.Eventually(t, "there is such a node", func() bool {
		i = slices.IndexFunc(r.nodes, func(n *tierNode) bool { return n.leads(t) == leader })
		return i >= 0
	})
	before, others := r.origin.Sent(), slices.Delete(slices.Clone(r.nodes), i, i+1)
	stop := r.downloading(others...)
	r.kill(i)
	scene.Contains(t, r.purge(others[0]), "purged at 2 node(s)", "away")
	stop()
	scene.Equal(t, "bytes that the origin sends again", r.origin.Sent()-before, 0)
	meanwhile(r.nodes[i])
	r.start(i)
	r.nodes[i].Get("/edition").HasBody(scene.Bytes(fmt.Sprint(r.edition.Load()), 10))
	r.whole(0)
	atMost(t, "the origin's share after its return", r.refetched(), 0.05)
}

func TestTierGrowsShrinksAndIsReplacedByEditsOfItsPeers(t *testing.T) {
	t.Parallel()
	r := newTier(t, 8)
	r.list()
	r.start(0)
	r.refetched()
	r.purge(r.nodes[0])
	settles := func(step string) {
		r.whole(tierObjects)
		r.purge(r.running()[0])
		atMost(t, "the origin's share after "+step, r.refetched(), 0.05)
	}
	stop := r.downloading(r.nodes[0])
	r.list(0, 1, 2)
	r.start(1, 2)
	settles("one has become three")
	r.list(0, 1, 2, 3, 4)
	r.start(3, 4)
	settles("three have become five")
	r.list(0, 1, 2)
	r.stop(3)
	r.stop(4)
	settles("five have become three")
	stop()
	for old := range 3 {
		listed := []int{1, 2, 5, 6, 7}[old : old+3]
		stop := r.downloading(r.nodes[listed[0]])
		r.list(listed...)
		r.start(5 + old)
		r.stop(old)
		settles("one was replaced")
		stop()
	}
}

func TestTierWithoutAMajorityServesAndIsRecoveredByOneCommand(t *testing.T) {
	t.Parallel()
	r := newTier(t, 3)
	r.list(0, 1, 2)
	r.start(0, 1)
	scene.Eventually(
		t,
		"it says whom it waits for",
		func() bool { return complains("no node answers at")(r.view(r.nodes[0])) },
	)
	r.start(2)
	r.whole(0)
	r.refetched()
	admin := []string{"--admin", r.nodes[0].admin}
	scene.Contains(t, scene.Fails(t, r.dir, "iecdn", append([]string{"recover"}, admin...)...), "nothing to recover")
	r.kill(1)
	r.kill(2)
	scene.Contains(
		t,
		scene.Fails(t, r.dir, "iecdn", append([]string{"purge", "--tag", "a"}, admin...)...),
		"no majority",
		"iecdn recover",
	)
	r.refetched()
	scene.Run(t, r.dir, "iecdn", append([]string{"recover"}, admin...)...)
	r.purge(r.nodes[0])
	r.nodes[2].data = t.TempDir()
	r.start(1, 2)
	r.whole(0)
	r.refetched()
	scene.Contains(t, r.purge(r.nodes[1]), "3 node(s)")
}

func TestOneNodeHoldsEachBodyOnce(t *testing.T) {
	t.Parallel()
	slow(t)
	const cache = 128 * MiB
	for _, size := range []int{100 * KiB, 3 * MiB} {
		origin := scene.NewOrigin(t).Handle("*", scene.Version("any", int64(size)))
		listen := scene.FreeAddr(t)
		node := scene.Spawn(
			t,
			"",
			"iecdn",
			"node",
			"--origin",
			origin.URL,
			"--cache",
			fmt.Sprint(cache),
			"--listen",
			listen,
			"--admin",
			"127.0.0.1:0",
		)
		node.Log.Says(t, "watch Cache-Status")
		client, objects := scene.NewClient(t, listen), cache*85/100/size+1
		fetchSet(origin, client, objects, size)
		scene.Equal(t, "the origin's share of the second pass", fetchSet(origin, client, objects, size), 0)
		node.Stop()
	}
}

func nodeHasNeighboursOf(t *testing.T, release string) {
	r := newTier(t, 4)
	r.list(0)
	r.start(0)
	node, common := r.nodes[0].peer, "network_key_file: network.key\nlog: {access: off}\n"
	gateway := "content_key_file: content.key\nsites: [{hosts: '*', origins: '" + r.origin.URL + "'}]\n"
	for i, role := range []string{"ingress", "router", "egress"} {
		n := r.nodes[i+1]
		text := fmt.Sprintf(
			"%sname: %s\nlisten: %s\nadmin: %s\nneighbours: %s\nnrs: %[5]s\n",
			common,
			role,
			n.Addr,
			n.admin,
			node,
		)
		if role != "router" {
			text += gateway
		}
		scene.Spawn(t, r.dir, release, role, "--config", scene.Write(t, r.dir, role+".yaml", text))
	}
	scene.Eventually(t, "all have met", func() bool { return len(r.view(r.nodes[0]).Links) == 3 })
	scene.Eventually(t, "all follow its purge log", func() bool {
		p := scene.Spawn(t, "", "iecdn", "purge", "--admin", r.nodes[0].admin, "--tag", "none")
		return p.Wait() == nil && strings.Contains(p.Log.String(), "3 node(s)")
	})
	old := r.nodes[1]
	scene.Equal(t, "the origin's share", fetchSet(r.origin, old.Client, tierObjects, tierObject), 1)
	r.refetched()
	old.Get("/edition").Is(200)
	scene.Contains(t, r.purge(old), "ingress")
	old.Get("/edition").HasBody(scene.Bytes("1", 10))
	r.refetched()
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
