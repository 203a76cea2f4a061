package nrs

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// The file is a bbolt database with one bucket. Key 0 holds the format
// version, epoch and floor as four 64-bit numbers; key n holds entry n.
const (
	logFile    = "purges.db"
	logBucket  = "log"
	logVersion = 1
)

// LocalLog is the purge log of the embedded NRS.
type LocalLog struct {
	db       *bbolt.DB // nil without a directory
	retained int
	reopened bool

	mu        sync.Mutex
	epoch     uint64
	floor     purge.Floor
	entries   []purge.Entry
	followers map[transport.NodeName]Follower
	failing   bool // the last append was not stored
}

func newEpoch() uint64 { return rand.Uint64()>>12 | 1 } // exact as a Lua number

// OpenLocalLog opens the log in dir. With no dir it lives in memory, and a
// restart begins a new epoch.
func OpenLocalLog(dir string, retained int) (*LocalLog, error) {
	l := &LocalLog{retained: retained, epoch: newEpoch(), followers: make(map[transport.NodeName]Follower)}
	if dir == "" {
		return l, nil
	}
	path := filepath.Join(dir, logFile)
	var err error
	l.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: 100 * time.Millisecond})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	err = l.db.View(l.load)
	if err == nil {
		err = l.save(nil, l.floor)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, errors.Join(err, l.db.Close()))
	}
	return l, nil
}

func logKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

func (l *LocalLog) load(tx *bbolt.Tx) error {
	bucket := tx.Bucket([]byte(logBucket))
	if bucket == nil {
		return nil
	}
	var header [4]uint64
	err := binary.Read(bytes.NewReader(bucket.Get(logKey(0))), binary.BigEndian, &header)
	if err != nil || header[0] != logVersion {
		return fmt.Errorf("format version %d, but this release reads %d", header[0], logVersion)
	}
	l.epoch, l.floor = header[1], purge.Floor{Dropped: header[2], Hard: header[3]}
	l.reopened = true
	cursor := bucket.Cursor()
	for k, v := cursor.Seek(logKey(1)); k != nil; k, v = cursor.Next() {
		entry, err := purge.Decode(string(v))
		if err != nil {
			return err
		}
		l.entries = append(l.entries, entry)
	}
	return nil
}

// save appends entries to the file, and drops those up to the new floor.
func (l *LocalLog) save(entries []purge.Entry, floor purge.Floor) error {
	if l.db == nil {
		return nil
	}
	return l.db.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists([]byte(logBucket))
		if err != nil {
			return err
		}
		for i, e := range entries {
			err = errors.Join(err, bucket.Put(logKey(l.head().Seq+1+uint64(i)), []byte(e.Encode())))
		}
		for seq := l.floor.Dropped + 1; seq <= floor.Dropped; seq++ {
			err = errors.Join(err, bucket.Delete(logKey(seq)))
		}
		header := slices.Concat(logKey(logVersion), logKey(l.epoch), logKey(floor.Dropped), logKey(floor.Hard))
		return errors.Join(err, bucket.Put(logKey(0), header))
	})
}

func (l *LocalLog) head() manifest.Position {
	return manifest.Position{Epoch: l.epoch, Seq: l.floor.Dropped + uint64(len(l.entries))}
}

// mark returns the mark of an entry that the log holds, and else zero. The file
// has no room for one, so it is a digest of the entry.
func (l *LocalLog) mark(seq uint64) purge.Mark {
	if seq <= l.floor.Dropped {
		return 0
	}
	return purge.Mark(crc32.ChecksumIEEE([]byte(l.entries[seq-l.floor.Dropped-1].Encode())))
}

// verify begins a new epoch if the log lacks a place, as after its file was restored from a backup.
func (l *LocalLog) verify(seen purge.Place) error {
	if seen.Epoch != l.epoch || seen.Seq <= l.floor.Dropped {
		return nil
	}
	if seen.Seq <= l.head().Seq && (seen.Mark == 0 || seen.Mark == l.mark(seen.Seq)) {
		return nil
	}
	l.epoch = newEpoch()
	return l.save(nil, l.floor)
}

// Append implements Log.
func (l *LocalLog) Append(_ context.Context, seen purge.Place, entries []purge.Entry) (purge.Place, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := append(l.entries, entries...)
	floor := l.floor //nolint:gocritic // kept only if the file takes it
	for ; len(all) > l.retained; all = all[1:] {
		floor.Dropped++
		if all[0].Mode == purge.Hard {
			floor.Hard = floor.Dropped
		}
	}
	err := l.verify(seen)
	if err == nil {
		err = l.save(entries, floor)
	}
	l.failing = err != nil
	if err != nil {
		return purge.Place{}, fmt.Errorf("can't store the purge: %w", err)
	}
	l.entries, l.floor = all, floor
	return purge.Place{Position: l.head(), Mark: l.mark(l.head().Seq)}, nil
}

// Check implements Log. It spares the disk unless an append has failed.
func (l *LocalLog) Check(context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.failing {
		return nil
	}
	err := l.save(nil, l.floor)
	l.failing = err != nil
	return err
}

// Inherited implements Log.
func (l *LocalLog) Inherited() bool { return l.reopened }

// Read implements Log.
func (l *LocalLog) Read(_ context.Context, after purge.Place) (purge.Batch, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.verify(after); err != nil {
		return purge.Batch{}, err
	}
	batch := purge.Batch{Head: l.head(), Floor: l.floor, After: l.floor.Dropped}
	if after.Epoch == l.epoch {
		batch.After = max(batch.After, after.Seq)
	}
	rest := l.entries[batch.After-l.floor.Dropped:]
	batch.Entries = slices.Clone(rest[:purge.Fit(rest)])
	batch.Mark = l.mark(batch.End().Seq)
	return batch, nil
}

// Report implements Log.
func (l *LocalLog) Report(_ context.Context, f Follower) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.followers[f.Node]; !known {
		l.forget()
		if len(l.followers) >= nrswire.MaxFollowers {
			return errors.New("too many gateways and edges")
		}
	}
	l.followers[f.Node] = f
	return l.verify(f.Place)
}

func (l *LocalLog) forget() {
	maps.DeleteFunc(
		l.followers,
		func(_ transport.NodeName, f Follower) bool { return time.Since(f.Seen) > forgetAfter },
	)
}

// Followers implements Log.
func (l *LocalLog) Followers(context.Context) ([]Follower, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forget()
	return slices.Collect(maps.Values(l.followers)), nil
}

// Close closes the file.
func (l *LocalLog) Close() {
	if l.db != nil {
		_ = l.db.Close() // every change is synced already
	}
}
