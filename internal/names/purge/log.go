package purge

import (
	"hash/crc32"
	"math/rand/v2"
	"slices"

	"github.com/iecdn/iecdn/manifest"
)

// Log is the entries that are retained. It is not safe for concurrent use.
type Log struct {
	Epoch   uint64
	Floor   Floor
	Entries []Entry
}

// NewEpoch returns a random epoch, which is exact as a Lua number.
func NewEpoch() uint64 { return rand.Uint64()>>12 | 1 }

// Head returns the place of the last entry.
func (l *Log) Head() Place {
	seq := l.Floor.Dropped + uint64(len(l.Entries))
	return Place{manifest.Position{Epoch: l.Epoch, Seq: seq}, l.mark(seq)}
}

// mark returns a digest of an entry that the log holds, and else zero.
func (l *Log) mark(seq uint64) Mark {
	if seq <= l.Floor.Dropped {
		return 0
	}
	return Mark(crc32.ChecksumIEEE([]byte(l.Entries[seq-l.Floor.Dropped-1].Encode())))
}

// Lacks reports whether the log is without a place of its own epoch, as after it was restored from a backup.
func (l *Log) Lacks(seen Place) bool {
	if seen.Epoch != l.Epoch || seen.Seq <= l.Floor.Dropped {
		return false
	}
	return seen.Seq > l.Floor.Dropped+uint64(len(l.Entries)) || seen.Mark != 0 && seen.Mark != l.mark(seen.Seq)
}

// With returns the log with more entries, of which it retains so many in all.
func (l Log) With(entries []Entry, retained int) Log {
	l.Entries = append(l.Entries, entries...)
	for ; len(l.Entries) > retained; l.Entries = l.Entries[1:] {
		l.Floor.Dropped++
		if l.Entries[0].Mode == Hard {
			l.Floor.Hard = l.Floor.Dropped
		}
	}
	return l
}

// After returns a batch of the entries after a place, or from the oldest if the log does not hold that place.
func (l *Log) After(place Place) Batch {
	batch := Batch{Head: l.Head().Position, Floor: l.Floor, After: l.Floor.Dropped}
	if place.Epoch == l.Epoch && !l.Lacks(place) {
		batch.After = max(batch.After, place.Seq)
	}
	rest := l.Entries[batch.After-l.Floor.Dropped:]
	batch.Entries = slices.Clone(rest[:Fit(rest)])
	batch.Mark = l.mark(batch.End().Seq)
	return batch
}
