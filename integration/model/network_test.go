package model

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/scene"
)

// node is one process.
type node struct {
	*scene.Process
	name, role    string
	listen, peer  string
	client, admin *scene.Client
	flooded       int
	goroutines    float64
	logs          []*scene.Log
}

// network runs the product in a shape, and knows it only by its configs, ports and files.
type network struct {
	t           *testing.T
	binary, dir string
	shape       shape
	sites       string
	nodes       []*node
	// relays lie on each link of a tier in which one may be cut.
	relays  map[[2]*node]*shaper.Link
	avoided atomic.Pointer[node]
}

func startNetwork(t *testing.T, binary, dir string, s story, sites string) *network {
	net := &network{t: t, binary: binary, dir: dir, shape: s.shape}
	if slices.ContainsFunc(s.steps, func(next step) bool { f, _ := next.(fault); return f.What == cut }) {
		net.relays = map[[2]*node]*shaper.Link{}
	}
	scene.Run(t, dir, binary, "keygen")
	roles := slices.Repeat([]string{"node"}, s.shape.Nodes)
	if s.shape.Nodes == 0 {
		roles = []string{"nrs", "egress", "egress", "router", "router", "ingress", "ingress"}
	}
	if s.shape.Edge {
		roles = append(roles, "edge")
	}
	for _, role := range roles {
		net.add(role)
	}
	net.configure(sites)
	if out, err := exec.Command(binary, "check", filepath.Join(dir, net.gateways()[0].name+".yaml")).
		CombinedOutput(); err != nil {
		scene.Must(t, os.RemoveAll(dir))
		if os.Getenv("IECDN_TEST_BINARY") != "" && s.site.turnsOff() {
			t.Skipf("this binary is too old for the story: %s", out)
		}
		t.Fatalf("%s", out)
	}
	for _, n := range net.nodes {
		net.start(n)
	}
	return net
}

func (net *network) add(role string) *node {
	n := &node{role: role, listen: scene.FreeAddr(net.t), peer: scene.FreeAddr(net.t)}
	n.name = role + n.listen[strings.LastIndexByte(n.listen, ':')+1:]
	n.client, n.admin = scene.NewClient(net.t, n.listen), scene.NewClient(net.t, scene.FreeAddr(net.t))
	net.nodes = append(net.nodes, n)
	return n
}

func (net *network) withRole(roles ...string) []*node {
	return slices.DeleteFunc(slices.Clone(net.nodes), func(n *node) bool { return !slices.Contains(roles, n.role) })
}

func (net *network) gateways() []*node { return net.withRole("node", "ingress") }

// fronts are those that clients ask, but for one that has been harmed.
func (net *network) fronts() []*node {
	return slices.DeleteFunc(
		net.withRole("node", "ingress", "edge"),
		func(n *node) bool { return n == net.avoided.Load() },
	)
}

func (net *network) front(number int) *node {
	fronts := net.fronts()
	return fronts[number%len(fronts)]
}

func (net *network) avoid(n *node) { net.avoided.Store(n) }

func list(nodes []*node, address func(*node) string) string {
	var addresses []string
	for _, n := range nodes {
		addresses = append(addresses, address(n))
	}
	return "[" + strings.Join(addresses, ", ") + "]"
}

func (net *network) config(n *node) string {
	listen := func(n *node) string { return n.listen }
	lines := []string{
		"role: " + n.role,
		"name: " + n.name,
		"listen: " + n.listen,
		"admin: " + n.admin.Addr,
		"network_key_file: network.key",
		"data_dir: " + n.name,
	}
	add := func(roles string, more ...string) {
		if slices.Contains(strings.Fields(roles), n.role) {
			lines = append(lines, more...)
		}
	}
	cache, disk := "cache: 256MiB", "disk: 1GiB"
	if net.shape.Tight {
		cache, disk = "cache: 4MiB", "disk: 16MiB"
	}
	if !net.shape.Disks {
		disk = "disk: 0"
	}
	add("node ingress router egress edge", cache, disk)
	add("node ingress router egress", "dead_after: 3s", "transport: "+net.shape.Transport)
	add("node ingress egress", "content_key_file: content.key")
	add("node ingress edge", "purge_from: 127.0.0.1")
	add(
		"node",
		"peer_listen: "+n.peer,
		"peers: "+list(net.withRole("node"), func(to *node) string { return net.way(n, to) }),
	)
	add("router", "neighbours: "+list(slices.DeleteFunc(net.withRole("egress", "router"), func(to *node) bool {
		return to.role == "router" && to.name >= n.name
	}), listen))
	add("ingress", "neighbours: "+list(net.withRole("router"), listen))
	add("edge", "ingresses: "+list(net.gateways(), func(n *node) string { return `"http://` + n.listen + `"` }))
	if net.shape.Nodes == 0 {
		add("ingress router egress edge", "nrs: "+net.nodes[0].listen)
	} else {
		add("edge", "nrs: "+list(net.gateways(), func(n *node) string { return n.peer }))
	}
	if net.shape.ChunkSize != "" {
		add("node egress", "chunk_size: "+net.shape.ChunkSize)
	}
	if net.shape.Edge {
		add("node ingress", "trusted_edges: 127.0.0.1")
	}
	add("node ingress egress edge", "sites:\n"+net.sites)
	return strings.Join(lines, "\n") + "\n"
}

// way returns the address by which one node dials another.
func (net *network) way(from, to *node) string {
	if net.relays == nil || from == to {
		return to.peer
	}
	if net.relays[[2]*node{from, to}] == nil {
		relay, err := shaper.Listen(to.peer, shaper.Shape{})
		scene.Must(net.t, err)
		net.relays[[2]*node{from, to}] = relay
	}
	return net.relays[[2]*node{from, to}].Addr()
}

func (net *network) cut(n *node, cut bool) {
	for ends, relay := range net.relays {
		relay.Set(shaper.Shape{Cut: cut && slices.Contains(ends[:], n)})
	}
}

// configure writes each node's file, and reloads those that run.
func (net *network) configure(sites string) {
	net.sites = sites
	for _, n := range net.nodes {
		scene.Write(net.t, net.dir, n.name+".yaml", net.config(n))
		if n.Process != nil {
			n.Reload()
			if strings.Contains(n.Log.String(), "reload failed") {
				net.t.Fatalf("%s refuses a config", n.name)
			}
		}
	}
}

func (net *network) start(n *node) {
	n.Process, n.flooded = scene.Spawn(net.t, net.dir, net.binary, n.role, "--config", n.name+".yaml"), 0
	n.logs = append(n.logs, n.Log)
	n.Log.Says(net.t, "started")
}

func (n *node) stop() {
	n.Signal(syscall.SIGTERM)
	_ = n.Wait() // how it has ended shows in what it serves afterwards
}

func (net *network) join() {
	n := net.add("node")
	net.configure(net.sites)
	net.start(n)
	n.goroutines = net.nodes[0].goroutines
}

func (net *network) leave() {
	last := net.nodes[len(net.nodes)-1]
	net.nodes = net.nodes[:len(net.nodes)-1]
	net.configure(net.sites)
	last.stop()
}

func (net *network) wipe(n *node) { scene.Must(net.t, os.RemoveAll(filepath.Join(net.dir, n.name))) }

// damage changes a byte in every 20 KiB of a node's cache.
func (net *network) damage(n *node) {
	scene.Must(
		net.t,
		filepath.WalkDir(filepath.Join(net.dir, n.name), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".slab" {
				return err
			}
			content, err := os.ReadFile(path)
			for i := 100; i < len(content); i += 20 * scene.KiB {
				content[i]++
			}
			if err != nil {
				return err
			}
			return os.WriteFile(path, content, 0o600)
		}),
	)
}

func (net *network) close() {
	for _, n := range net.nodes {
		n.Kill()
	}
	for _, relay := range net.relays {
		relay.Close()
	}
}

// saveLogs puts the nodes' logs beside their configs.
func (net *network) saveLogs() {
	for _, n := range net.nodes {
		var text string
		for _, log := range n.logs {
			text += log.String()
		}
		scene.Write(net.t, net.dir, n.name+".log", text)
	}
}

func (n *node) askAdmin(method, target, body string) (int, []byte) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	resp, err := n.admin.Try(ctx, method, target, strings.NewReader(body), "Host: localhost")
	if err != nil {
		return 0, nil
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, text
}

// purge repeats a purge until it succeeds, and reports whether it has.
func (net *network) purge(front int, request string) bool {
	return within(patience, func() bool {
		var result struct{ Away []string }
		status, text := net.front(front).askAdmin("POST", "/purge", request)
		// One that can't reach the log goes on with the purges that it knows.
		isAway := func(n *node) bool { return slices.Contains(result.Away, n.name) }
		return status == 200 && json.Unmarshal(text, &result) == nil && !slices.ContainsFunc(net.fronts(), isAway)
	})
}

func (n *node) metrics() map[string]float64 {
	_, text := n.askAdmin("GET", "/metrics", "")
	sums := map[string]float64{}
	for line := range strings.Lines(string(text)) {
		value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 64)
		sums[line[:strings.IndexAny(line+" ", "{ ")]] += value
	}
	return sums
}

// problems returns what the gateways' status says of the nodes that there should be.
func (net *network) problems() (problems []string) {
	for _, n := range net.gateways() {
		var view struct {
			Problems []string
			Nodes    []struct{ Name, State string }
		}
		_, text := n.askAdmin("GET", "/status.json", "")
		if err := json.Unmarshal(text, &view); err != nil {
			return []string{n.name + " has no status."}
		}
		for _, other := range net.nodes {
			if !slices.Contains(view.Nodes, struct{ Name, State string }{other.name, "up"}) {
				problems = append(problems, fmt.Sprintf("%s does not see %s.", n.name, other.name))
			}
		}
		// One that has left for good is missed for a while.
		problems = append(
			problems,
			slices.DeleteFunc(view.Problems, func(p string) bool { return strings.Contains(p, "has stopped") })...)
	}
	return problems
}

// awaitWhole waits until all nodes have met and each has a vote, and else returns what is wrong.
func (net *network) awaitWhole() (wrong string) {
	within(patience, func() bool {
		problems := slices.DeleteFunc(net.problems(), func(p string) bool {
			return strings.Contains(p, "now answers") || strings.Contains(p, "the origin")
		})
		for _, n := range net.nodes {
			m := n.metrics()
			links := map[string]int{"node": len(net.gateways()) - 1, "ingress": 2, "egress": 2, "router": 5}[n.role]
			if int(m["iecdn_neighbours"]) < links ||
				n.role == "node" && len(net.gateways())%2 == 1 && m["iecdn_purge_log_role"] == 0 {
				problems = append(problems, n.name+" lacks a link or its vote.")
			}
		}
		wrong = strings.Join(problems, " ")
		return wrong == ""
	})
	if wrong == "" && !net.purge(0, `{"tags": ["none"]}`) {
		return "a purge fails"
	}
	return wrong
}
