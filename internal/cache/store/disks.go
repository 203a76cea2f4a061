package store

import (
	"crypto/sha1"
	"encoding/binary"
	"math"
	"slices"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
)

// Volume is a directory for a disk tier.
type Volume struct {
	Dir  string
	Size int64
	// WritesPerDay, if not zero, bounds the bytes that are written.
	WritesPerDay int64
	// Unusable, if not nil, says why the directory must not be touched at all.
	Unusable error
}

// Disks is one store on one or more disks. New entries are spread by a hash, in
// proportion to the sizes. An entry is found wherever it lies, so disks may come and go.
type Disks []*Disk

// OpenDisks returns at once, and reads the indexes in the background.
func OpenDisks(node env.Node, volumes ...Volume) Disks {
	corrupt := node.Counter("disk_corrupt_total", "Disk entries dropped because they failed their check.")
	dropped := node.Counter("disk_skipped_total", "Entries not written because the disk was slow or failing.")
	written := node.Counter("disk_written_bytes_total", "Bytes written to the disks.")
	metrics := diskMetrics{corrupt.WithLabelValues(), dropped.WithLabelValues(), written.WithLabelValues()}
	var disks Disks
	for _, volume := range volumes {
		disks = append(disks, openDisk(node, volume, metrics))
	}
	node.Flag("disk_failing", "1 while some disk takes no writes.", func() bool { return len(disks.Failing()) > 0 })
	return disks
}

// Failing returns the directories that take no writes.
func (ds Disks) Failing() (dirs []string) {
	for _, d := range ds {
		if d.isFailing() {
			dirs = append(dirs, d.dir)
		}
	}
	return dirs
}

// of returns the disk that holds an ID, or else the one that should.
func (ds Disks) of(id manifest.ID) *Disk {
	if len(ds) == 1 {
		return ds[0]
	}
	for _, d := range ds {
		if d.ready() && d.Has(id) {
			return d
		}
	}
	return ds.choose(id)
}

// choose picks a working disk by a weighted rendezvous hash.
func (ds Disks) choose(id manifest.ID) *Disk {
	best, bestScore := ds[0], 0.0
	for _, d := range ds {
		sum := sha1.Sum(append(id[:], d.dir...))
		fraction := (float64(binary.BigEndian.Uint32(sum[:])) + 0.5) / (1 << 32)
		if score := float64(d.size) / -math.Log(fraction); score > bestScore && !d.isFailing() {
			best, bestScore = d, score
		}
	}
	return best
}

// Get implements Store.
func (ds Disks) Get(id manifest.ID) *blob.Blob { return ds.of(id).Get(id) }

// Find implements Listed.
func (ds Disks) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	return ds.of(id).Find(id, claim)
}

// Put implements Store.
func (ds Disks) Put(id manifest.ID, b *blob.Blob) {
	d := ds.of(id)
	if d.isFailing() && len(ds) > 1 {
		d.Delete(id)
		d = ds.choose(id)
	}
	d.Put(id, b)
}

// Delete implements Store.
func (ds Disks) Delete(id manifest.ID) {
	for _, d := range ds {
		d.Delete(id)
	}
}

// Has implements Listed.
func (ds Disks) Has(id manifest.ID) bool {
	return slices.ContainsFunc(ds, func(d *Disk) bool { return d.Has(id) })
}

// Listed implements Listed.
func (ds Disks) Listed(id manifest.ID) bool {
	return slices.ContainsFunc(ds, func(d *Disk) bool { return d.Listed(id) })
}

// Crowded implements Listed.
func (ds Disks) Crowded() bool { return slices.ContainsFunc(ds, (*Disk).Crowded) }

// IDs implements Listed.
func (ds Disks) IDs() (ids []manifest.ID) {
	for _, d := range ds {
		ids = append(ids, d.IDs()...)
	}
	return ids
}

// Watch implements Listed.
func (ds Disks) Watch(changed func(manifest.ID)) {
	for _, d := range ds {
		d.Watch(changed)
	}
}

// KeepByClaims has every disk do so.
func (ds Disks) KeepByClaims() {
	for _, d := range ds {
		d.KeepByClaims()
	}
}

// Usage implements Store.
func (ds Disks) Usage() (used, size int64) {
	for _, d := range ds {
		used += d.used.Load()
		size += d.size
	}
	return used, size
}

// Close writes what is queued.
func (ds Disks) Close() {
	for _, d := range ds {
		d.Close()
	}
}

// Spares implements Listed.
func (ds Disks) Spares(bytes int64) bool {
	return slices.ContainsFunc(ds, func(d *Disk) bool { return d.Spares(bytes) })
}

// Working returns the size of the disks that take writes.
func (ds Disks) Working() (size int64) {
	for _, d := range ds {
		if !d.isFailing() {
			size += d.size
		}
	}
	return size
}
