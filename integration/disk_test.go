package integration

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestRestartCostsTheOriginNothing(t *testing.T) {
	t.Parallel()
	origin, dir := scene.NewOrigin(t).File("/film", 9*MiB).File("/logo", 100), t.TempDir()
	foreign := scene.Write(t, dir, "ingress/ingress-cache/notes.slab", "mine")
	for range 2 {
		up := startUp(t, "--origin", origin.URL, "--data-dir", dir)
		up.Get("/film").IsFile(9 * MiB)
		up.Get("/logo").IsFile(100)
		scene.Contains(
			t,
			scene.Fails(t, "", "iecdn", "up", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--data-dir", dir),
			"in use by another",
		)
		up.Stop()
	}
	origin.WasAsked(2)
	key, err := os.Stat(filepath.Join(dir, "content.key"))
	scene.Must(t, err)
	scene.Equal(t, "mode of the key", key.Mode().Perm(), 0o600)
	_, err = os.Stat(foreign)
	scene.Must(t, err)
}

func TestKillsDuringFills(t *testing.T) {
	t.Parallel()
	const size = 5*MiB + 123
	origin := scene.NewOrigin(t)
	dir := t.TempDir()
	rng := rand.New(rand.NewPCG(1, 2))
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scene.Version(r.URL.Path, size)(w, r) })
	kills := 8
	if scene.IsLong() {
		kills = 50
	}
	for round := range kills + 1 {
		up := startUp(
			t,
			"--origin",
			origin.URL,
			"--data-dir",
			dir,
			"--disk",
			"64MiB",
			"--routers",
			"1",
			"--transport",
			"tls",
		)
		for _, earlier := range []int{round - 1, rng.IntN(round + 1)} {
			up.Get(fmt.Sprint("/", earlier)).IsFile(size)
		}
		up.Open("GET", fmt.Sprint("/", round), nil).Take(rng.IntN(size))
		up.Kill()
	}
}

func TestDamagedEntriesAreFetchedAgain(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, onDisk(t))
	origin.File("/film", 8*C)
	net.Get("/film").IsFile(8 * C)
	nodes := []string{"egress", "router", "ingress"}
	for _, name := range nodes {
		net.Nodes[name].Close()
		slabs, _ := filepath.Glob(filepath.Join(string(net.Nodes[name].Config.DataDir), "*", "*.slab"))
		b, err := os.ReadFile(slabs[0])
		scene.Must(t, err)
		for at := C / 2; at < len(b); at += C {
			b[at] ^= 4
		}
		scene.Must(t, os.WriteFile(slabs[0], b[:len(b)-100], 0o600))
	}
	for _, name := range nodes {
		net.Start(name)
	}
	net.Settle()
	net.At("ingress").Get("/film").IsFile(8 * C)
	scene.Equal(t, "damage was counted", net.Nodes["ingress"].Metric("disk_corrupt_total") > 0, true)
}

func TestFailingDiskDegradesToMemory(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, onDisk(t), everywhere)
	router := net.Nodes["router"]
	cache := filepath.Join(string(router.Config.DataDir), "router-cache")
	scene.Eventually(t, "the directory", func() bool { return os.Remove(cache) == nil })
	origin.File("/film", 8*C)
	net.Get("/film").IsFile(8 * C)
	router.Log.Says(t, "the disk tier is failing")
	scene.Equal(t, "log lines", strings.Count(router.Log.String(), "the disk tier"), 1)
	scene.Equal(t, "metric", router.Metric("disk_failing"), 1)
	net.Registered(net.Manifest("egress", "/film").ChunkID(7), "router")
}

func TestNewerDirectoryIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	slow(t)
	dir := t.TempDir()
	scene.Write(t, dir, "iecdn.format", "iecdn-data 2\n")
	scene.Contains(
		t,
		scene.Fails(t, "", "iecdn", "up", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--data-dir", dir),
		"reads format 1",
	)
	entries, err := os.ReadDir(dir)
	scene.Must(t, err)
	scene.Equal(t, "files", len(entries), 1)
}

func TestLosingOneOfSeveralDisksCostsItsShare(t *testing.T) {
	t.Parallel()
	slow(t)
	const objects, size = 400, 32 * KiB
	origin, first := scene.NewOrigin(t).Handle("*", scene.Version("any", size)), t.TempDir()
	net := scene.Simple(t, origin.URL, scene.NoCache(config.Ingress, config.Router, config.Egress))
	restart := func(change scene.Adjust) {
		net.Nodes["router"].Close()
		change(net.Nodes["router"].Config)
		net.Start("router")
		net.Settle()
	}
	var disks []config.Disk
	for range 3 {
		disks = append(disks, config.Disk{Dir: units.Path(t.TempDir()), Size: 64 * MiB})
	}
	restart(func(c *config.Config) {
		c.DataDir = units.Path(first)
		c.Disk = 64 * MiB
		c.Disks = disks[:2]
	})
	fetchSet(origin, net.Client, objects, size)
	restart(func(c *config.Config) { c.Disks = disks })
	atMost(t, "from the origin after adding a disk", fetchSet(origin, net.Client, objects, size), 0)
	restart(func(*config.Config) {
		scene.Must(t, os.RemoveAll(filepath.Join(first, "router-cache")))
		scene.Write(t, first, "router-cache", "a file where the folder was")
	})
	atMost(t, "from the origin after losing one of three", fetchSet(origin, net.Client, objects, size), 0.45)
	atMost(t, "from the origin after that", fetchSet(origin, net.Client, objects, size), 0)
	scene.Equal(t, "the gauge", net.Nodes["router"].Metric("disk_failing"), 1)
}
