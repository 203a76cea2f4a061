package integration

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/scene"
)

// TestSoak runs for as long as IECDN_TEST_SOAK says, such as 20m.
func TestSoak(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("IECDN_TEST_SOAK"))
	if err != nil {
		t.Skip("set IECDN_TEST_SOAK to a duration")
	}
	f := startFleet(t)
	f.origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		var size int64
		_, _ = fmt.Sscanf(r.URL.Path, "/%d/", &size)
		scene.Version(r.URL.Path, size, "Cache-Control: max-age=30")(w, r)
	})
	ctx, stop := context.WithTimeout(t.Context(), length)
	defer stop()
	var wg sync.WaitGroup
	for seed := range uint64(12) {
		client, rng := scene.NewClient(t, f.listen["ingress"]), rand.New(rand.NewPCG(seed, 0))
		wg.Go(func() {
			for ; env.Sleep(ctx, 20*time.Millisecond) && !t.Failed(); f.downloads.Add(1) {
				size, pause := []int{1, 4 * KiB, 4 * KiB, 60 * KiB, 300 * KiB, 3 * MiB}[rng.IntN(6)], time.Duration(0)
				if seed >= 3 { // a slow client
					size, pause = 7*MiB, 50*time.Millisecond
				}
				path := fmt.Sprintf("/%d/%d", size, rng.IntN(20))
				if err := f.fetch(client, path, scene.Bytes(path, size), pause); err != nil {
					t.Errorf("%s: %v", path, err)
				}
			}
		})
	}
	samples := make(map[string][]float64)
	for round := 0; env.Sleep(ctx, 5*time.Second) && !t.Failed(); round++ {
		for _, name := range []string{"ingress", "egress1", "nrs"} {
			metrics := string(
				scene.NewClient(t, f.admin[name]).Get("/metrics", "Host: localhost", "Connection: close").Data,
			)
			for _, metric := range []string{"process_resident_memory_bytes", "go_goroutines", "process_open_fds"} {
				var value float64
				_, rest, _ := strings.Cut(metrics, "\n"+metric+" ")
				_, err := fmt.Sscan(rest, &value)
				scene.Must(t, err)
				samples[name+" "+metric] = append(samples[name+" "+metric], value)
			}
		}
		scene.Run(
			t,
			"",
			"iecdn",
			"purge",
			"--admin",
			f.admin["ingress"],
			"--prefix",
			fmt.Sprint("http://site.test/", []string{"3", "4", "7"}[round%3]),
		)
		if name := fmt.Sprint("router", 1+round/4%3); round%4 == 0 {
			[]func(){f.processes[name].Kill, f.processes[name].Stop}[round/4%2]()
			f.start(name)
		}
	}
	wg.Wait()
	t.Logf("%d downloads", f.downloads.Load())
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		all, quarter := samples[name], len(samples[name])/4
		second, last := stats.Of(all[quarter:2*quarter]).Mean, stats.Of(all[len(all)-quarter:]).Mean
		t.Logf("%s: %.0f in the second quarter, %.0f in the last", name, second, last)
		if last > 1.2*second+10 {
			t.Error("that is not flat")
		}
	}
}
