//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	requests "github.com/iecdn/iecdn/internal/lab/workload"
)

// poolAgainstShards replays one trace through four nginx caches, and then
// through four routers with as much storage as those have used.
func poolAgainstShards(l *lab) error {
	trace := requests.Zipf{Objects: 8000, Count: 24000, Skew: 0.8, Rate: 1, Size: 128 * units.KiB}
	var ours, theirs series
	var each units.Size
	for run := range l.runs {
		peer := l.nginxShards(4)
		var sizes series
		offload, err := l.offload(peer, trace, run, func() { sizes = append(sizes, float64(stored(peer))) })
		if err != nil {
			return err
		}
		theirs = append(theirs, offload)
		each = units.Size(sizes.median()) / 4 / units.MiB * units.MiB
		pool := l.up("IECDN", "--routers", "4", "--router-cache", each.String(), "--cache", "0", "--egress-cache", "0")
		offload, err = l.offload(pool, trace, run, func() {})
		if err != nil {
			return err
		}
		ours = append(ours, offload)
		l.stopAll()
	}
	compare(fmt.Sprint("origin offload of four caches of ", each), "%",
		ours, "nginx, hash consistent", theirs, target{least: 1})
	return nil
}

// stored returns the bytes in the caches of nginxShards.
func stored(s *server) (total units.Size) {
	_ = filepath.Walk(s.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() && strings.Contains(path, "/shard") { // else it was just evicted
			total += units.Size(info.Size())
		}
		return nil
	})
	return total
}

// offload measures the second half of a trace, and calls sample now and then during that.
func (l *lab) offload(s *server, trace requests.Zipf, seed int, sample func()) (float64, error) {
	var sent int64
	done := 0
	for r := range trace.Requests(uint64(seed)) {
		if done == trace.Count/2 {
			sent = l.origin.sent.Load()
		}
		if done >= trace.Count/2 && done%250 == 0 {
			sample()
		}
		done++
		if _, err := fetch(s, object{size: trace.Size, seed: int(r.Object)}, trace.Size); err != nil {
			return 0, errors.Join(l.err, err)
		}
	}
	wanted := float64(trace.Count/2) * float64(trace.Size)
	return 100 - 100*float64(l.origin.sent.Load()-sent)/wanted, nil
}
