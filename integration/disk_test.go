package integration

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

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

func TestFiftyKillsDuringFills(t *testing.T) {
	t.Parallel()
	const size = 5*MiB + 123
	origin := scene.NewOrigin(t)
	dir := t.TempDir()
	rng := rand.New(rand.NewPCG(1, 2))
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scene.Version(r.URL.Path, size)(w, r) })
	for round := range 51 {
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
	router.Log.Says(t, "caching in memory only")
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
