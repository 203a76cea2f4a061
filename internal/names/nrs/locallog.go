package nrs

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/iecdn/iecdn/internal/names/purge"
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
	Roll
	db       *bbolt.DB // nil without a directory
	retained int
	reopened bool

	mu      sync.Mutex
	log     purge.Log
	failing bool // the last append was not stored
}

// OpenLocalLog opens the log in dir. With no dir it lives in memory, and a
// restart begins a new epoch.
func OpenLocalLog(dir string, retained int) (*LocalLog, error) {
	l := &LocalLog{retained: retained, log: purge.Log{Epoch: purge.NewEpoch()}}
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
		err = l.save(nil, l.log.Floor)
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
	l.log.Epoch, l.log.Floor = header[1], purge.Floor{Dropped: header[2], Hard: header[3]}
	l.reopened = true
	cursor := bucket.Cursor()
	for k, v := cursor.Seek(logKey(1)); k != nil; k, v = cursor.Next() {
		entry, err := purge.Decode(string(v))
		if err != nil {
			return err
		}
		l.log.Entries = append(l.log.Entries, entry)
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
			err = errors.Join(err, bucket.Put(logKey(l.log.Head().Seq+1+uint64(i)), []byte(e.Encode())))
		}
		for seq := l.log.Floor.Dropped + 1; seq <= floor.Dropped; seq++ {
			err = errors.Join(err, bucket.Delete(logKey(seq)))
		}
		header := slices.Concat(logKey(logVersion), logKey(l.log.Epoch), logKey(floor.Dropped), logKey(floor.Hard))
		return errors.Join(err, bucket.Put(logKey(0), header))
	})
}

// verify begins a new epoch if the log lacks a place, as after its file was restored from a backup.
func (l *LocalLog) verify(seen purge.Place) error {
	if !l.log.Lacks(seen) {
		return nil
	}
	l.log.Epoch = purge.NewEpoch()
	return l.save(nil, l.log.Floor)
}

// Append implements Log.
func (l *LocalLog) Append(_ context.Context, seen purge.Place, entries []purge.Entry) (purge.Place, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.verify(seen)
	next := l.log.With(entries, l.retained)
	if err == nil {
		err = l.save(entries, next.Floor)
	}
	l.failing = err != nil
	if err != nil {
		return purge.Place{}, fmt.Errorf("can't store the purge: %w", err)
	}
	l.log = next
	return next.Head(), nil
}

// Check implements Log. It spares the disk unless an append has failed.
func (l *LocalLog) Check(context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.failing {
		return nil
	}
	err := l.save(nil, l.log.Floor)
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
	return l.log.After(after), nil
}

// Report implements Log.
func (l *LocalLog) Report(_ context.Context, f Follower) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return cmp.Or(l.Note(f), l.verify(f.Place))
}

// Close closes the file.
func (l *LocalLog) Close() {
	if l.db != nil {
		_ = l.db.Close() // every change is synced already
	}
}
