// Package idle tells whether the cores have time for work that could be left undone.
package idle

import (
	"io/fs"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// The cores are looked at once in each period, which is ten of the kernel's ticks.
	period = 100 * time.Millisecond
	tick   = 10 * time.Millisecond
	// They are busy when more than this share of their time is in use.
	busyShare = 0.75
)

// Meter is safe for concurrent use. Where the kernel tells nothing, it finds the cores idle.
type Meter struct {
	root fs.FS
	// cores is how many the process may use, which a cgroup can make fewer than the machine's.
	cores int

	mu   sync.Mutex
	last reading
	busy bool
}

// reading is the ticks since the machine started: of all its cores, and those that this process has used.
type reading struct {
	at             time.Time
	all, idle, own float64
}

// NewMeter returns the meter of a process that may use so many cores. Root is the machine's file system.
func NewMeter(root fs.FS, cores int, now time.Time) *Meter {
	return &Meter{root: root, cores: cores, last: read(root, now)}
}

// Busy reports whether the machine, or the process's part of it, has lately been nearly used up.
func (m *Meter) Busy(now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	passed := now.Sub(m.last.at)
	if passed < period {
		return m.busy
	}
	next := read(m.root, now)
	all := next.all - m.last.all
	machineBusy := all-(next.idle-m.last.idle) > busyShare*all
	processBusy := next.own-m.last.own > busyShare*float64(m.cores)*float64(passed)/float64(tick)
	m.last, m.busy = next, machineBusy || processBusy
	return m.busy
}

// read takes the fields that proc_stat(5) and proc_pid_stat(5) describe.
func read(root fs.FS, now time.Time) reading {
	machine, _ := fs.ReadFile(root, "proc/stat") // other systems have neither file
	process, _ := fs.ReadFile(root, "proc/self/stat")
	allCores, _, _ := strings.Cut(string(machine), "\n")
	afterName := string(process[strings.LastIndexByte(string(process), ')')+1:])
	return reading{at: now, all: sum(allCores, 1, 8), idle: sum(allCores, 4, 5), own: sum(afterName, 11, 12)}
}

// sum adds up the fields of a line from the first to the last index.
func sum(line string, first, last int) (total float64) {
	for i, field := range strings.Fields(line) {
		if n, err := strconv.ParseFloat(field, 64); err == nil && i >= first && i <= last {
			total += n
		}
	}
	return total
}
