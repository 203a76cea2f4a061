package store

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// MinDisk is the size of the smallest disk tier.
	MinDisk = 16 << 20
	// For this long after the start, a lookup waits for the index instead of missing.
	loadWait = 1500 * time.Millisecond
	// Blobs wait to be written within these bounds. A Put waits for room for
	// queueWait, and then lets its blob go.
	queueEntries = 4096
	queueBytes   = 64 << 20
	queueWait    = time.Second
	// maxReads bounds the threads that a hanging disk can hold.
	maxReads   = 128
	hangsAfter = 8 * time.Second
)

// Disk is a store in append-only slab files, with its index in memory. The
// oldest slab is evicted whole, after its worthier records have been carried over.
type Disk struct {
	node    env.Node
	dir     string
	size    int64
	opened  time.Time
	loaded  chan struct{}
	queue   chan write
	room    env.Event
	reads   chan struct{}
	files   slabFiles
	keys    *keyMarker // nil if the directory is unusable
	tasks   *env.Tasks
	failing atomic.Bool
	// writingSince is how long after the opening the write in progress began, or 0.
	writingSince atomic.Int64
	byClaims     atomic.Bool
	crowded      atomic.Bool
	used         atomic.Int64
	diskMetrics

	mu      sync.RWMutex
	index   map[manifest.ID]entry
	held    eviction.Held
	history eviction.History
	// allowance is how many more bytes may be written beyond the disk's own misses.
	allowance int64
	wear      wear
	queued    map[manifest.ID]*blob.Blob
	waiting   int64 // bytes queued
	changed   func(manifest.ID)
}

type diskMetrics struct{ corrupt, dropped, written prometheus.Counter }

// write is a blob to store, or nil to record a deletion.
type write struct {
	id   manifest.ID
	blob *blob.Blob
}

// openDisk returns at once, and reads its index in the background. While the
// disk fails, the store keeps nothing new.
func openDisk(node env.Node, volume Volume, metrics diskMetrics) *Disk {
	d := &Disk{
		node:        node,
		dir:         volume.Dir,
		size:        volume.Size,
		opened:      time.Now(),
		loaded:      make(chan struct{}),
		tasks:       env.NewTasks(),
		queue:       make(chan write, queueEntries),
		reads:       make(chan struct{}, maxReads),
		index:       make(map[manifest.ID]entry),
		queued:      make(map[manifest.ID]*blob.Blob),
		changed:     func(manifest.ID) {},
		wear:        wear{perDay: float64(volume.WritesPerDay)},
		files:       slabFiles{open: make(map[uint32]*os.File)},
		diskMetrics: metrics,
	}
	if volume.Unusable != nil {
		d.fail(volume.Unusable)
		close(d.loaded)
	} else {
		d.keys = openKeyMarker(d.dir)
		d.tasks.Go((&writer{Disk: d}).run)
	}
	return d
}

func (d *Disk) fail(err error) {
	if !d.failing.Swap(true) {
		d.node.Log.Error().Str("dir", d.dir).Err(err).
			Msg("the disk tier is failing; caching in memory, and on any other disks")
	}
}

// isFailing also counts a write that hangs.
func (d *Disk) isFailing() bool {
	began := time.Duration(d.writingSince.Load())
	return d.failing.Load() || began > 0 && time.Since(d.opened)-began > hangsAfter
}

func (d *Disk) ready() bool {
	select {
	case <-d.loaded:
		return true
	default:
	}
	select {
	case <-d.loaded:
		return true
	case <-time.After(loadWait - time.Since(d.opened)):
		return false
	}
}

// Get implements Store.
func (d *Disk) Get(id manifest.ID) *blob.Blob { return d.Find(id, eviction.Claim{}) }

// peek counts no request.
func (d *Disk) peek(id manifest.ID) *blob.Blob {
	if !d.ready() {
		return nil
	}
	d.mu.RLock()
	b := d.queued[id]
	at, stored := d.index[id]
	if b != nil {
		b.Retain()
	}
	d.mu.RUnlock()
	if b == nil && stored {
		b = d.read(id, at.place, at.claim())
	}
	if b != nil && b.State().Expired() {
		b.Release()
		d.Delete(id)
		return nil
	}
	return b
}

func (d *Disk) read(id manifest.ID, at place, claim eviction.Claim) *blob.Blob {
	if !d.takeRead() {
		return nil
	}
	defer func() { <-d.reads }()
	b, err := d.readAt(id, at, claim)
	if errors.Is(err, os.ErrClosed) { // to make room for another
		b, err = d.readAt(id, at, claim)
	}
	switch {
	case err == nil:
		return b
	case errors.Is(err, fs.ErrNotExist):
	case errors.Is(err, os.ErrClosed) || !errors.Is(err, errCorrupt):
		return nil // perhaps out of descriptors: the entry itself may be sound
	default:
		d.corrupt.Inc()
	}
	if errors.Is(err, syscall.EIO) {
		d.fail(err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forget(id, at)
	return nil
}

func (d *Disk) takeRead() bool {
	select {
	case d.reads <- struct{}{}:
		return true
	default:
	}
	select {
	case d.reads <- struct{}{}:
		return true
	case <-time.After(queueWait):
		return false
	}
}

func (d *Disk) readAt(id manifest.ID, at place, claim eviction.Claim) (*blob.Blob, error) {
	file, err := d.files.get(slab{dir: d.dir, number: at.slab})
	if err != nil {
		return nil, err
	}
	return readRecord(io.NewSectionReader(file, int64(at.offset), int64(at.length)), id, claim, d.node.Buffers)
}

func (d *Disk) forget(id manifest.ID, at place) {
	if d.index[id].place == at {
		d.unlist(id)
		d.changed(id)
	}
}

func (d *Disk) list(id manifest.ID, e entry) {
	d.unlist(id)
	d.held.Add(e.quota, int64(e.length))
	d.index[id] = e
}

func (d *Disk) unlist(id manifest.ID) {
	e := d.index[id]
	d.held.Add(e.quota, -int64(e.length))
	delete(d.index, id)
}

// Put implements Store.
func (d *Disk) Put(id manifest.ID, b *blob.Blob) { d.offer(id, b, queueWait) }

func (d *Disk) offer(id manifest.ID, b *blob.Blob, wait time.Duration) {
	state := b.State()
	if state.Transient || len(state.Segments) == 0 {
		return
	}
	if d.hasNewer(id, state.Stamp) || !d.admits(id, state.Claim, int64(recordLength(state))) {
		return
	}
	if d.enqueue(write{id, b}) || wait == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(d.tasks.Context(), wait)
	defer cancel()
	if d.isFailing() || d.room.Await(ctx, func() bool { return d.enqueue(write{id, b}) }) != nil {
		d.dropped.Inc()
		d.Delete(id) // an older entry must not outlive its replacement
	}
}

func (d *Disk) hasNewer(id manifest.ID, stamp uint64) bool {
	if stamp == 0 || !d.Has(id) {
		return false
	}
	old := d.peek(id)
	if old == nil {
		return false
	}
	defer old.Release()
	return old.State().Stamp > stamp
}

// enqueue reports whether there was room.
func (d *Disk) enqueue(w write) bool {
	cost := w.blob.State().Cost
	d.mu.Lock()
	defer d.mu.Unlock()
	full := len(d.queue) >= queueEntries/2 || d.waiting > queueBytes
	if d.failing.Load() || full {
		return false
	}
	w.blob.Retain()
	d.queued[w.id], d.waiting = w.blob, d.waiting+cost
	d.queue <- w
	d.changed(w.id)
	return true
}

// Delete implements Store.
func (d *Disk) Delete(id manifest.ID) {
	d.ready()
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, stored := d.index[id]; !stored && d.queued[id] == nil {
		return
	}
	d.unlist(id)
	delete(d.queued, id)
	d.changed(id)
	if len(d.queue) < queueEntries { // else it is back after a restart, to be judged like any other
		d.queue <- write{id: id}
	}
}

// Has implements Listed.
func (d *Disk) Has(id manifest.ID) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	_, stored := d.index[id]
	return stored || d.queued[id] != nil
}

// IDs implements Listed.
func (d *Disk) IDs() []manifest.ID {
	<-d.loaded
	d.mu.RLock()
	defer d.mu.RUnlock()
	ids := slices.AppendSeq(make([]manifest.ID, 0, len(d.index)+len(d.queued)), maps.Keys(d.index))
	for id := range d.queued {
		if _, stored := d.index[id]; !stored {
			ids = append(ids, id)
		}
	}
	return ids
}

// Watch implements Listed.
func (d *Disk) Watch(changed func(manifest.ID)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.changed = changed
}

// Usage implements Store.
func (d *Disk) Usage() (used, size int64) { return d.used.Load(), d.size }

// Close writes what is queued.
func (d *Disk) Close() {
	d.tasks.Close()
	d.files.closeBelow(math.MaxUint32)
}
