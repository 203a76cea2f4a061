package integration

import (
	"os/exec"
	"path/filepath"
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
