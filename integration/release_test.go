package integration

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"net/http"
	"os/exec"
	"path"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

// buildRelease builds a release from the repository's history.
func buildRelease(t *testing.T, commit string) string {
	t.Helper()
	scene.Long(t)
	scene.Need(t, "git")
	dir := t.TempDir()
	export := exec.Command("git", "archive", "--output", filepath.Join(dir, "source.tar"), commit)
	export.Dir = scene.Root(t)
	if out, err := export.CombinedOutput(); err != nil {
		t.Skipf("this copy has no commit %s: %s", commit, out)
	}
	scene.Run(t, dir, "tar", "xf", "source.tar")
	// With -trimpath, Go's cache serves every later build of this commit.
	build := exec.Command("go", "build", "-trimpath", "-o", "release", "./cmd/iecdn")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("can't build the release: %v\n%s", err, out)
	}
	return filepath.Join(dir, "release")
}

func TestFirstRelease(t *testing.T) { worksWith(t, buildRelease(t, "87c8fcf")) }

func TestSecondRelease(t *testing.T) { worksWith(t, buildRelease(t, "85d2e83")) }

func TestThirdRelease(t *testing.T) {
	release := buildRelease(t, "6522832")
	worksWith(t, release)
	t.Run("a tier is upgraded one node at a time", func(t *testing.T) { upgradeTier(t, release) })
}

func worksWith(t *testing.T, release string) {
	t.Run("a network is upgraded one node at a time", func(t *testing.T) {
		upgrade(t, release, "router1", "egress1", "nrs", "router3", "egress2", "router2")
	})
	t.Run("a new ingress uses old nodes", func(t *testing.T) {
		upgrade(t, release, "ingress", "router3", "router2", "router1", "egress2", "egress1")
	})
	t.Run("its roles are neighbours of a node", func(t *testing.T) { nodeHasNeighboursOf(t, release) })
	t.Run("its egress refills what a new one has made", func(t *testing.T) { refillsAcross(t, "iecdn", release) })
	t.Run("a new egress refills what it has made", func(t *testing.T) { refillsAcross(t, release, "iecdn") })
	t.Run("its data directory opens whole", func(t *testing.T) { openReleasedData(t, release) })
}

// upgrade starts a fleet of the release, and replaces nodes under load. The
// ingress has no stand-in, so it can only be new from the start.
func upgrade(t *testing.T, release string, order ...string) {
	binaries := map[string]string{}
	for _, name := range new(fleet).names() {
		binaries[name] = release
	}
	if order[0] == "ingress" {
		delete(binaries, "ingress")
		order = order[1:]
	}
	f := startFleetOf(t, binaries)
	defer f.download()()
	for _, name := range order {
		f.processes[name].Stop()
		delete(binaries, name)
		f.start(name)
		f.whole()
	}
	purged := scene.Run(
		t,
		f.dir,
		f.binary("ingress"),
		"purge",
		"--admin",
		f.admin["ingress"],
		"http://"+scene.Host+"/1",
	)
	scene.Contains(t, purged, "egress1", "egress2", "ingress")
}

// everyKindOfRoute has the routes that bear on an object's key in different ways.
const everyKindOfRoute = `, routes: [
  {path: /static/, stale_if_error: 1h},
  {path: /read/, methods: [GET, HEAD]},
  {path: /members/, unless: {cookie: member}, answer: 403},
  {regex: '^/thumbs/(\d+)/(.*)', rewrite: "/resize/{2}?width={1}"},
  {path: /paid/, signed: {secure_link: {digest: "{param.md5}", expires: "{param.expires}", of: "{param.expires}{path} secret"}}}]`

// routedObject is a target for clients, and the path that the origin is asked for.
type routedObject struct {
	target, path string
	size         int
}

// routedObjects returns a small object, one of a chunk and one of several for each route, and for none.
func routedObjects(name string) (objects []routedObject) {
	for _, size := range []int{100, 300 * KiB, 5 * MiB} {
		file := fmt.Sprint(name, "/", size)
		for _, prefix := range []string{"/", "/static/", "/read/", "/members/"} {
			objects = append(objects, routedObject{prefix + file, prefix + file, size})
		}
		const expires = "4102444800"
		digest := md5.Sum([]byte(expires + "/paid/" + file + " secret"))
		signature := "?expires=" + expires + "&md5=" + base64.RawURLEncoding.EncodeToString(digest[:])
		objects = append(objects,
			routedObject{"/thumbs/80/" + file, "/resize/" + file, size},
			routedObject{"/paid/" + file + signature, "/paid/" + file, size},
		)
	}
	return objects
}

// upgradeTier replaces three nodes of the release, and checks that old and new ones name each object alike.
func upgradeTier(t *testing.T, release string) {
	r := newTier(t, 3)
	r.origin.Handle("*", func(w http.ResponseWriter, req *http.Request) {
		size, _ := strconv.ParseInt(path.Base(req.URL.Path), 10, 64)
		scene.Version(req.URL.Path, size, "Cache-Control: max-age=3600")(w, req)
	})
	r.siteKeys = everyKindOfRoute
	for _, n := range r.nodes {
		n.binary = release
	}
	r.list(0, 1, 2)
	r.start(0, 1, 2)

	// A first fetch may be split into ranges, so its requests are counted and must not grow.
	asked := map[routedObject]int{}
	read := func(n *tierNode, o routedObject) {
		n.Get(o.target, "Cookie: member=ann").Is(200).HasBody(scene.Bytes(o.path, o.size))
	}
	check := func(step string) {
		r.whole(0)
		for i, o := range routedObjects(step) {
			read(r.nodes[(i+i/6)%3], o) // each route is first asked at each node
			asked[o] = requestsFor(r.origin, o.path)
			if o.size < MiB {
				scene.Equal(t, "first requests for "+o.path, asked[o], 1)
			}
		}
		for i, n := range r.nodes {
			for o, before := range asked {
				read(n, o)
				asked[o] = requestsFor(r.origin, o.path)
				scene.Equal(t, fmt.Sprintf("%s: more requests for %s at node %d", step, o.path, i), asked[o]-before, 0)
			}
			n.Get("/members/" + step + "/100").Is(403)
			n.Get("/paid/" + step + "/100").Is(403)
			n.Do("DELETE", "/read/"+step+"/100").Is(405)
		}
	}
	check("all-old")
	for i, step := range []string{"one-new", "two-new", "all-new"} {
		r.stop(i)
		r.nodes[i].binary = ""
		r.start(i)
		check(step)
	}
}

func openReleasedData(t *testing.T, release string) {
	origin := scene.NewOrigin(t).File("/large", 5*MiB).File("/small", 100).File("/purged", 100)
	listen, admin := scene.FreeAddr(t), scene.FreeAddr(t)
	flags := []string{"up", "--origin", origin.URL, "--listen", listen, "--admin", admin, "--data-dir", t.TempDir()}
	run := func(binary string, visit func(*scene.Client)) {
		node := scene.Spawn(t, "", binary, flags...)
		node.Log.Says(t, "watch Cache-Status")
		client := scene.NewClient(t, listen)
		client.Get("/large").IsFile(5 * MiB)
		client.Get("/small").IsFile(100)
		visit(client)
		node.Stop()
	}
	run(release, func(client *scene.Client) {
		client.Get("/purged").Is(200)
		scene.Run(t, "", release, "purge", "--admin", admin, "http://"+scene.Host+"/purged")
	})
	before := len(origin.Requests())
	run("iecdn", func(client *scene.Client) { client.Get("/purged").Is(200) })
	scene.Equal(t, "requests to the origin after the upgrade", len(origin.Requests())-before, 1)
	scene.Equal(t, "the purged object is what was fetched", origin.Last().URL.Path, "/purged")
}

// refillsAcross has an ingress keep a manifest, but no chunk, while its egress is replaced.
func refillsAcross(t *testing.T, maker, refiller string) {
	const size = 200 * KiB
	origin, dir := scene.NewOrigin(t).File("/f", size), t.TempDir()
	scene.Run(t, dir, "iecdn", "keygen")
	common := "network_key_file: network.key\ncontent_key_file: content.key\ncache: 0\nadmin: 127.0.0.1:0\n" +
		"sites: [{hosts: '*', origins: '" + origin.URL + "'}]\n"
	front, back := scene.FreeAddr(t), scene.FreeAddr(t)
	scene.Write(t, dir, "egress.yaml", common+"listen: "+back)
	scene.Write(t, dir, "ingress.yaml", common+"listen: "+front+"\nneighbours: "+back)
	egress := scene.Spawn(t, dir, maker, "egress", "--config", "egress.yaml")
	scene.Listening(t, back)
	scene.Spawn(t, dir, "iecdn", "ingress", "--config", "ingress.yaml")
	scene.Listening(t, front)
	client := scene.NewClient(t, front)
	client.Get("/f").IsFile(size)
	egress.Stop()
	scene.Spawn(t, dir, refiller, "egress", "--config", "egress.yaml")
	scene.Listening(t, back)
	client.Get("/f").IsFile(size).Says("Cache-Status", "fwd=partial")
	origin.WasAsked(2)
}
