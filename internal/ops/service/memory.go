package service

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/iecdn/iecdn/internal/base/cgroup"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/web/upstream"
)

// Garbage may grow to gcPercent of the heap. The ballast counts as heap, but is
// never touched and so takes no memory: it spares a small heap constant collections.
const (
	gcPercent   = 25
	ballastSize = 256 << 20
)

// tuneRuntime lets the heap grow to what the config's budgets add up to, and
// little more. Left alone, Go would double a heap that is mostly cache.
func tuneRuntime(c *config.Config) (stop func()) {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return func() {}
	}
	limit := memoryLimit(c)
	allowed := units.Size(cgroup.MemoryLimit(os.DirFS("/")) / 10 * 9)
	if allowed > 0 && (limit == 0 || allowed < limit) {
		limit = allowed
	}
	if limit > 0 {
		debug.SetMemoryLimit(int64(limit + ballastSize))
	}
	debug.SetGCPercent(gcPercent)
	ballast := make([]byte, ballastSize)
	preferHugePages(limit)
	ctx, cancel := context.WithCancel(context.Background())
	go sweepEarly(ctx)
	return func() {
		cancel()
		runtime.KeepAlive(ballast)
	}
}

// memoryLimit returns the sum of the budgets, with room for the collector. An
// NRS has none, nor a topology: their memory follows their records and sites.
func memoryLimit(c *config.Config) units.Size {
	const base = 96 * units.MiB
	caches := c.Cache
	responses := c.ResponseMemory
	disks := units.Size(1)
	switch c.Role {
	case config.NRS:
		return 0
	case config.Up:
		if c.Topology != "" {
			return 0
		}
		caches += units.Size(c.Routers)*c.RouterCache + c.EgressCache
		disks = units.Size(c.Routers + 2)
		if c.Edge != "" {
			caches += c.Cache
			responses = 2 * responses
			disks++
		}
	case config.Node:
		responses += upstream.HandoverBytes
	case config.Ingress, config.Egress, config.Router, config.Edge:
	}
	limit := base + caches + caches/8 + responses
	if c.DataDir != "" {
		limit += disks * (c.Disk/64 + 32*units.MiB) // an index of 4 KiB objects, and the write queue
	}
	for _, disk := range c.Disks {
		limit += disk.Size/64 + 32*units.MiB
	}
	return limit
}

const (
	// A heap is swept once it has so much garbage, if that takes at most one part in sweepShare of the time.
	sweepAfter = 8 << 20
	sweepShare = 30
	sweepLook  = 50 * time.Millisecond
	// While the runtime collects at least once in each sweepPause, it needs no help.
	sweepPause = 250 * time.Millisecond
)

// sweepEarly collects garbage that piles up slowly, as in one long download,
// long before the runtime would. So the peak does not grow with an object's size.
func sweepEarly(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
	var swept, cycles uint64
	for rest := sweepLook; env.Sleep(ctx, rest); {
		rest = sweepLook
		metrics.Read(samples)
		allocated := samples[0].Value.Uint64()
		if now := samples[1].Value.Uint64(); now != cycles { // the runtime keeps up by itself
			swept, cycles = allocated, now
			rest = sweepPause
			continue
		}
		if allocated-swept >= sweepAfter {
			began := time.Now()
			runtime.GC()
			swept, cycles = allocated, cycles+1
			rest = max(sweepLook, sweepShare*time.Since(began))
		}
	}
}
