package main

import (
	"os"
	"runtime/debug"

	"github.com/iecdn/iecdn/internal/cgroup"
	"github.com/iecdn/iecdn/internal/config"
	"github.com/iecdn/iecdn/internal/units"
)

// Garbage may grow to gcPercent of the heap. The ballast counts as heap, but is
// never touched and so takes no memory: it spares a small heap constant collections.
const (
	gcPercent   = 25
	ballastSize = 256 << 20
)

// tuneRuntime lets the heap grow to what the config's budgets add up to, and
// little more. Left alone, Go would double a heap that is mostly cache. The
// caller must keep the ballast alive.
func tuneRuntime(c *config.Config) (ballast []byte) {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return nil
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
	return make([]byte, ballastSize)
}

// memoryLimit returns the sum of the budgets, with room for the collector. An
// NRS has none, nor a topology: their memory follows their records and sites.
func memoryLimit(c *config.Config) units.Size {
	const base = 96 * units.MiB
	caches, responses, disks := c.Cache, c.ResponseMemory, units.Size(1)
	switch c.Role {
	case config.NRS:
		return 0
	case config.Up:
		if c.Topology != "" {
			return 0
		}
		caches, disks = caches+units.Size(c.Routers)*c.RouterCache+c.EgressCache, units.Size(c.Routers+2)
		if c.Edge != "" {
			caches, responses, disks = caches+c.Cache, 2*responses, disks+1
		}
	case config.Ingress, config.Egress, config.Router, config.Edge:
	}
	limit := base + caches + caches/8 + responses
	if c.DataDir != "" {
		limit += disks * (c.Disk/64 + 32*units.MiB) // an index of 4 KiB objects, and the write queue
	}
	return limit
}
