package integration

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/scene"
)

// fleet is an ingress, three routers, two egresses and the NRS, each in a
// process of its own. Any one router, egress or link can be spared.
type fleet struct {
	t         *testing.T
	dir       string
	origin    *scene.Origin
	processes map[string]*scene.Process
	listen    map[string]string
	admin     map[string]string
	binaries  map[string]string // for nodes that don't run this build
	link      *shaper.Link      // from the ingress to router1
	downloads atomic.Int64
	stall     atomic.Int64
}

func roleOf(name string) string { return strings.TrimRight(name, "123") }

func startFleet(t *testing.T) *fleet { return startFleetOf(t, nil) }

func startFleetOf(t *testing.T, binaries map[string]string) *fleet {
	slow(t)
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", fleetObject))
	f := &fleet{
		t:         t,
		origin:    origin,
		dir:       t.TempDir(),
		processes: map[string]*scene.Process{},
		listen:    map[string]string{},
		admin:     map[string]string{},
	}
	f.binaries = binaries
	scene.Run(t, f.dir, f.binary("nrs"), "keygen")
	for _, name := range f.names() {
		f.listen[name], f.admin[name] = scene.FreeAddr(t), scene.FreeAddr(t)
	}
	var err error
	f.link, err = shaper.Listen(f.listen["router1"], shaper.Shape{})
	scene.Must(t, err)
	t.Cleanup(f.link.Close)
	egresses := f.listen["egress1"] + ", " + f.listen["egress2"]
	for name, own := range map[string]string{
		"nrs":     "data_dir: nrs",
		"egress1": "cache: 8MiB", "egress2": "cache: 8MiB",
		"router1": "cache: 24MiB\nneighbours: [" + egresses + ", " + f.listen["router3"] + "]",
		"router2": "cache: 24MiB\nneighbours: [" + f.listen["router3"] + ", " + f.listen["egress1"] + "]",
		"router3": "cache: 24MiB\ntransport: tls\nneighbours: [" + egresses + "]",
		"ingress": "cache: 0\nneighbours: [" + f.link.Addr() + ", " + f.listen["router2"] + "]",
	} {
		text := fmt.Sprintf(
			"name: %s\nlisten: %s\nadmin: %s\nlog: {access: off}\nnetwork_key_file: network.key\n%s\n",
			name,
			f.listen[name],
			f.admin[name],
			own,
		)
		if name != "nrs" {
			text += "nrs: " + f.listen["nrs"] + "\n"
		}
		if strings.Contains(name, "gress") {
			text += "content_key_file: content.key\nsites: [{hosts: '*', origins: '" + origin.URL + "'}]\n"
		}
		scene.Write(t, f.dir, name+".yaml", text)
	}
	for _, name := range f.names() {
		f.start(name)
	}
	f.whole()
	return f
}

const fleetObject = 5 * MiB

func (*fleet) names() []string {
	return []string{"nrs", "egress1", "egress2", "router3", "router2", "router1", "ingress"}
}

func (f *fleet) binary(name string) string { return cmp.Or(f.binaries[name], "iecdn") }

func (f *fleet) start(name string) {
	f.processes[name] = scene.Spawn(f.t, f.dir, f.binary(name), roleOf(name), "--config", name+".yaml")
	f.processes[name].Log.Says(f.t, "started")
}

// whole waits until every link is up.
func (f *fleet) whole() {
	f.t.Helper()
	for name, links := range map[string]int{"ingress": 2, "router1": 4, "router2": 3, "router3": 4, "egress1": 3, "egress2": 2} {
		admin := scene.NewClient(f.t, f.admin[name])
		scene.Eventually(f.t, name+" has its neighbours", func() bool {
			return strings.Contains(
				string(admin.Get("/metrics", "Host: localhost").Data),
				fmt.Sprintf("iecdn_neighbours{node=%q} %d\n", name, links),
			)
		})
	}
	f.carryOn()
}

// carryOn waits until every client has made several downloads.
func (f *fleet) carryOn() {
	f.t.Helper()
	if before := f.downloads.Load(); before > 0 {
		scene.Eventually(f.t, "more downloads", func() bool { return f.downloads.Load() > before+12 })
	}
}

// download keeps checked downloads running until end is called. The objects
// are more than the caches hold, so they come from every tier.
func (f *fleet) download() (end func()) {
	ctx, stop := context.WithCancel(context.Background())
	want := scene.Bytes("any", fleetObject)
	var wg sync.WaitGroup
	for seed := range uint64(3) {
		client, rng := scene.NewClient(f.t, f.listen["ingress"]), rand.New(rand.NewPCG(seed, 0))
		wg.Go(func() {
			for ctx.Err() == nil {
				if err := f.fetch(client, fmt.Sprint("/", rng.IntN(12)), want, 0); err != nil {
					f.t.Errorf("%s: a download failed: %v", time.Now().UTC().Format(time.StampMilli), err)
					return
				}
				f.downloads.Add(1)
			}
		})
	}
	end = func() {
		stop()
		wg.Wait()
		limit, longest := scene.Patience/2, time.Duration(f.stall.Load())
		if os.Getenv("IECDN_TEST_QUIET") != "" { // only an idle machine can be held to the real bound
			limit = 1200 * time.Millisecond
		}
		f.t.Logf("%d downloads, longest stall %s", f.downloads.Load(), longest)
		if longest > limit {
			f.t.Errorf("a download stalled for more than %s", limit)
		}
	}
	scene.Eventually(f.t, "a first download", func() bool { return f.downloads.Load() > 0 })
	return end
}

func (f *fleet) fetch(client *scene.Client, path string, want []byte, pause time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), scene.Patience)
	defer cancel()
	last := time.Now()
	resp, err := client.Try(ctx, "GET", path, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	for piece := make([]byte, 64*KiB); len(want) > 0; want, last = want[len(piece):], time.Now() {
		piece = piece[:min(len(piece), len(want))]
		time.Sleep(pause)
		if _, err := io.ReadFull(resp.Body, piece); err != nil || !bytes.HasPrefix(want, piece) {
			return errors.Join(
				fmt.Errorf(
					"status %d (%s), %d bytes from the end",
					resp.StatusCode,
					resp.Header.Get("Proxy-Status"),
					len(want),
				),
				err,
			)
		}
		for gap, longest := int64(time.Since(last)), f.stall.Load(); gap > longest && !f.stall.CompareAndSwap(longest, gap); {
			longest = f.stall.Load()
		}
	}
	return nil
}

// silent waits until the log of a node tells once more that a neighbour has fallen silent.
func (f *fleet) silent(witness string, cause func()) {
	f.t.Helper()
	log := f.processes[witness].Log
	before := strings.Count(log.String(), "neighbour is silent")
	cause()
	scene.Eventually(
		f.t,
		witness+" misses its neighbour",
		func() bool { return strings.Count(log.String(), "neighbour is silent") > before },
	)
	f.carryOn()
}

func TestDownloadsSurviveEveryFault(t *testing.T) {
	f := startFleet(t)
	defer f.download()()
	for _, name := range []string{"router1", "router2", "router3"} {
		f.silent("egress1", func() { f.processes[name].Signal(syscall.SIGSTOP) })
		f.processes[name].Signal(syscall.SIGCONT)
		f.whole()
	}
	for _, name := range []string{"router1", "router2", "router3", "egress1", "nrs"} {
		f.processes[name].Kill()
		f.carryOn()
		f.start(name)
		f.whole()
	}
	f.processes["nrs"].Signal(syscall.SIGSTOP)
	f.carryOn()
	f.silent("ingress", func() { f.link.Set(shaper.Shape{Cut: true}) })
}

func TestMaintenanceLosesNoRequest(t *testing.T) {
	f := startFleet(t)
	defer f.download()()
	for _, name := range []string{"router1", "router2", "router3", "egress1", "egress2"} {
		f.processes[name].Stop()
		f.start(name)
		f.whole()
	}
	for _, key := range []string{"network.key", "content.key"} {
		for _, step := range []string{"add", "promote", "retire"} {
			scene.Run(t, f.dir, "iecdn", "keygen", "--rotate", step, key)
			for _, name := range f.names() {
				f.processes[name].Reload()
			}
			f.whole()
		}
	}
}
