//go:build linux

package main

import (
	"time"

	"github.com/iecdn/iecdn/internal/units"
	requests "github.com/iecdn/iecdn/internal/workload"
)

// poolAgainstShards replays one trace through four routers, and through as many nginx caches of their size.
func poolAgainstShards(l *lab) error {
	const size, each = 256 * units.KiB, 32 * units.MiB
	trace := requests.Zipf{Objects: 2000, Count: 8000, Skew: 0.8, Rate: 1, Size: size}
	offloads, err := l.interleave(2, func(i, run int) (float64, error) {
		defer l.stopAll()
		if i == 0 {
			return l.offload(l.up("IECDN", "--routers", "4", "--router-cache", each.String(), "--cache", "0", "--egress-cache", "0"), trace, run)
		}
		return l.offload(l.nginxShards(4, each), trace, run)
	})
	if err == nil {
		compare("origin offload of four caches of 32MiB", "%", offloads[0], "nginx, hash consistent", offloads[1], target{least: 1})
	}
	return err
}

// offload measures the second half of a trace. nginx evicts in the background, up to 10 s
// after a cache has filled, so the first half is followed by that pause.
func (l *lab) offload(s *server, trace requests.Zipf, seed int) (float64, error) {
	var sent int64
	done := 0
	for r := range trace.Requests(uint64(seed)) {
		if done == trace.Count/2 {
			time.Sleep(11 * time.Second)
			sent = l.origin.sent.Load()
		}
		done++
		if _, err := fetch(s, object{size: trace.Size, seed: int(r.Object)}, trace.Size); err != nil {
			return 0, err
		}
	}
	wanted := float64(trace.Count/2) * float64(trace.Size)
	return 100 - 100*float64(l.origin.sent.Load()-sent)/wanted, l.err
}
