package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A slab is a 64th of the tier, within these bounds.
	minSlab        = 64 << 10
	maxSlab        = 256 << 20
	maxSlabRecords = 1 << 16
	// recordSlack is the most that a record adds to the footprint, beyond its own bytes.
	recordSlack = 4 * blockSize
	// A failing disk is tried again after firstRetry. If it fails again within lastRetry, that wait doubles.
	firstRetry = 4 * time.Second
	lastRetry  = 64 * time.Second
)

// writer is the one goroutine that changes a Disk's files.
type writer struct {
	*Disk
	slabs   []slab // oldest first; the last is open if file is not nil
	next    uint32
	file    *os.File
	entries []byte // of the open slab
	record  []byte
	// carried is a record on its way out of an old slab.
	carried []byte
}

func (w *writer) run(ctx context.Context) {
	if err := w.load(); err != nil {
		w.fail(err)
	}
	close(w.loaded)
	wait, recovered := firstRetry, time.Time{}
	retry := time.NewTicker(wait)
	defer retry.Stop()
	for {
		select {
		case next := <-w.queue:
			w.handle(next)
		case <-retry.C:
			if w.failing.Load() && w.probe() == nil {
				w.failing.Store(false)
				w.node.Log.Info().Str("dir", w.dir).Msg("the disk tier takes writes again")
				wait, recovered = min(2*wait, lastRetry), time.Now()
				retry.Reset(wait)
			} else if !w.failing.Load() && time.Since(recovered) > lastRetry {
				wait = firstRetry
				retry.Reset(wait)
			}
		case <-ctx.Done():
			for len(w.queue) > 0 {
				w.handle(<-w.queue)
			}
			_ = w.seal() // a slab without an index is scanned at the next start
			return
		}
	}
}

func (w *writer) load() error {
	if err := os.MkdirAll(w.dir, 0o700); err != nil {
		return err
	}
	var err error
	w.slabs, err = listSlabs(w.dir)
	for i := range w.slabs {
		s := &w.slabs[i]
		entries, fromFile := s.index()
		if !fromFile {
			_ = s.writeIndex(entries) // it only saves the next scan
		}
		s.records = len(entries) / indexEntrySize
		w.next = s.number + 1
		w.used.Add(s.footprint())
		w.mu.Lock()
		s.each(entries, func(id manifest.ID, at place) {
			if at.length == tombstoneSize {
				w.unlist(id)
			} else {
				w.list(id, entry{place: at})
			}
		})
		w.mu.Unlock()
	}
	if w.used.Load() > w.size { // the tier has been made smaller
		err = errors.Join(err, w.makeRoom(0))
	}
	return err
}

// probe writes a record as large as a chunk, which nothing refers to.
func (w *writer) probe() error {
	filler := blob.Segment{Data: make([]byte, manifest.MaxEncoded)}
	_, err := w.append(manifest.ID{}, blob.State{Segments: []blob.Segment{filler, filler, filler}})
	return err
}

func (w *writer) handle(next write) {
	defer w.room.Fire()
	w.writingSince.Store(int64(time.Since(w.opened)))
	defer w.writingSince.Store(0)
	var state blob.State
	if next.blob != nil {
		defer next.blob.Release()
		state = next.blob.State()
	}
	at, err := place{}, errSkipped
	if !w.failing.Load() && int64(recordLength(state)) <= min(w.size/2, maxRecord) {
		at, err = w.append(next.id, state)
		if err != nil {
			w.fail(err)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting -= state.Cost
	if next.blob == nil || w.queued[next.id] != next.blob {
		return // deleted or replaced meanwhile
	}
	delete(w.queued, next.id)
	if err == nil {
		e := w.index[next.id]
		e.place, e.quota = at, state.Claim.Quota
		claim := w.heeded(state.Claim)
		e.setClaim(claim, w.history.Of(next.id, claim.Standing))
		w.list(next.id, e)
		return
	}
	w.unlist(next.id)
	w.dropped.Inc()
	w.changed(next.id)
}

var errSkipped = errors.New("not written")

func (w *writer) append(id manifest.ID, state blob.State) (place, error) {
	w.record = appendRecord(w.record[:0], id, state)
	if err := w.makeRoom(int64(len(w.record)) + recordSlack); err != nil {
		return place{}, err
	}
	return w.write(id, w.record)
}

// write adds a record for which there is room.
func (w *writer) write(id manifest.ID, record []byte) (place, error) {
	if last := len(w.slabs) - 1; w.file != nil &&
		(w.slabs[last].bytes >= min(max(w.size/64, minSlab), maxSlab) || w.slabs[last].records == maxSlabRecords) {
		if err := w.seal(); err != nil {
			return place{}, err
		}
	}
	if w.file == nil {
		s := slab{dir: w.dir, number: w.next}
		if err := w.keys.cover(s.number); err != nil {
			return place{}, err
		}
		w.next++
		file, err := os.OpenFile(s.path(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return place{}, err
		}
		w.file, w.slabs = file, append(w.slabs, s)
		w.used.Add(s.footprint())
	}
	s := &w.slabs[len(w.slabs)-1]
	if _, err := w.file.WriteAt(record, s.bytes); err != nil {
		return place{}, errors.Join(err, w.file.Truncate(s.bytes))
	}
	w.written.Add(float64(len(record)))
	at := place{s.number, uint32(s.bytes), uint32(len(record))}
	before := s.footprint()
	s.bytes += int64(len(record))
	s.records++
	w.entries = appendIndexEntry(w.entries, id, at)
	w.used.Add(s.footprint() - before)
	return at, nil
}

func (w *writer) seal() error {
	if w.file == nil {
		return nil
	}
	err := errors.Join(w.file.Close(), w.slabs[len(w.slabs)-1].writeIndex(w.entries))
	w.file, w.entries = nil, w.entries[:0]
	return err
}

// headroom is kept free for carrying over the oldest slab.
func (w *writer) headroom() int64 { return min(w.slabs[0].bytes+recordSlack, w.size/4) }

// makeRoom evicts the oldest slabs until so many more bytes fit.
func (w *writer) makeRoom(bytes int64) error {
	for len(w.slabs) > 0 && w.used.Load()+bytes+w.headroom() > w.size {
		w.crowded.Store(true)
		if len(w.slabs) == 1 {
			_ = w.seal() // it is evicted next
		}
		s := w.slabs[0]
		entries, fromFile := s.index()
		if err := w.carryOver(s, entries); err != nil {
			return err
		}
		w.mu.Lock()
		s.each(entries, w.forget)
		if !fromFile {
			for id, e := range w.index {
				if e.slab == s.number {
					w.forget(id, e.place)
				}
			}
		}
		w.mu.Unlock()
		for _, path := range []string{s.indexPath(), s.path()} {
			if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		w.files.closeBelow(s.number + 1)
		w.slabs = w.slabs[1:]
		w.used.Add(-s.footprint())
	}
	return nil
}
