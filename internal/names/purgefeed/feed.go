// Package purgefeed connects a gateway or edge to the purge log at the NRS: it
// follows the log, and adds to it.
package purgefeed

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
)

const (
	followTimeout  = 2500 * time.Millisecond
	appendTimeout  = 5 * time.Second
	confirmTimeout = 8 * time.Second
	retryEvery     = 200 * time.Millisecond
	// A feed that has had no outcome of a call for this long was paused. It is
	// shorter than the time for which the NRS counts a follower as live.
	awayAfter = 3 * time.Second
	// catchUpWait is how long a request waits for the feed.
	catchUpWait = time.Second
	// For so long after its start, a feed that can't reach the log has requests wait for it.
	startGrace = 3 * time.Second
)

// Feed follows the log. A nil Feed is a network without an NRS: it has no purges.
type Feed struct {
	node    env.Node
	conn    *nrswire.Conn
	index   purge.Index
	started time.Time
	tasks   *env.Tasks
	changed env.Event
	// lastOutcome is when a call last failed or brought the feed up to date.
	lastOutcome atomic.Int64
	// synced is false until the feed has reached the head, and while it catches up.
	synced atomic.Bool
	// first is nil until the log has first answered.
	first   atomic.Pointer[contact]
	journal *journal
	joining func() bool

	noisy       zerolog.Logger
	lostChanges prometheus.Counter
	queued      env.Event

	mu sync.Mutex
	// changes are the URLs that wait to be logged.
	changes map[string]struct{}
}

// contact is when a feed has reached an epoch of the log.
type contact struct {
	at    time.Time
	epoch uint64
}

// Options are a feed's.
type Options struct {
	// Dir, if not empty, is where it keeps what it has applied.
	Dir string
	// Joining, if not nil, reports whether the log is about to be reached.
	Joining func() bool
}

// Follow starts to follow the log.
func Follow(node env.Node, conn *nrswire.Conn, o Options) *Feed {
	f := &Feed{node: node, conn: conn, started: time.Now(), tasks: env.NewTasks(), noisy: node.Noisy()}
	f.changes = make(map[string]struct{})
	f.lostChanges = node.Counter("invalidations_lost_total", "Writes that found no room in the queue for the log.").
		WithLabelValues()
	f.lastOutcome.Store(-int64(2 * awayAfter))
	node.Gauge(
		"purge_log_position",
		"Number of the last purge entry applied.",
		nil,
		func() float64 { return float64(f.Position().Seq) },
	)
	f.joining = o.Joining
	var at purge.Place
	f.journal = openJournal(o.Dir, node.Log, func(batch purge.Batch) {
		f.index.Apply(batch)
		at = batch.End()
	})
	f.tasks.Go(func(ctx context.Context) { f.follow(ctx, at) })
	f.tasks.Go(f.publish)
	return f
}

// Close stops following, after one last try to publish what is queued.
func (f *Feed) Close() {
	f.tasks.Close()
	f.journal.close()
	ctx, cancel := context.WithTimeout(context.Background(), catchUpWait)
	defer cancel()
	f.publishOnce(ctx)
}

func (f *Feed) follow(ctx context.Context, at purge.Place) {
	wait := false
	for ctx.Err() == nil {
		began := time.Since(f.started)
		batch, err := f.read(ctx, at, wait)
		if err == nil {
			if batch.End().Position != at.Position {
				f.journal.add(batch)
			}
			f.first.CompareAndSwap(nil, &contact{time.Now(), batch.Head.Epoch})
			at = batch.End()
			wait = at.Position == batch.Head
			if !wait {
				f.synced.Store(false)
			}
			f.index.Apply(batch)
			f.synced.Store(wait)
		}
		// A call that spans a pause tells of the time before it.
		paused := time.Since(f.started)-began > awayAfter
		if paused {
			wait = false
		} else if wait || err != nil && !f.isStarting() {
			f.lastOutcome.Store(int64(time.Since(f.started)))
		}
		f.changed.Fire()
		if err != nil && !paused {
			wait = false
			env.Sleep(ctx, retryEvery)
		}
	}
}

// read returns the entries after a place. A log that is back in an epoch which
// it had left was set back twice, and a place past its end makes it begin anew.
func (f *Feed) read(ctx context.Context, at purge.Place, wait bool) (purge.Batch, error) {
	batch, err := f.call(ctx, at, wait)
	if err == nil && batch.Head.Epoch != at.Epoch && f.index.Left(batch.Head.Epoch) {
		return f.call(ctx, purge.Place{Position: manifest.Position{Epoch: batch.Head.Epoch, Seq: 1 << 50}}, false)
	}
	return batch, err
}

func (f *Feed) call(ctx context.Context, at purge.Place, wait bool) (purge.Batch, error) {
	call := nrswire.At(nrswire.OpFollow, at)
	call.Node, call.Wait = f.node.Name, wait
	reply, err := f.conn.Call(ctx, followTimeout, call)
	if err != nil {
		return purge.Batch{}, err
	}
	return reply.Batch, nil
}

// Position returns how far the log has been applied.
func (f *Feed) Position() manifest.Position {
	if f == nil {
		return manifest.Position{}
	}
	return f.index.Position()
}

// Synced reports whether the feed has reached the head of the log.
func (f *Feed) Synced() bool { return f == nil || f.synced.Load() }

func (f *Feed) isStarting() bool { return f.first.Load() == nil && time.Since(f.started) < startGrace }

func (f *Feed) away(now time.Time) bool {
	return now.Sub(f.started)-time.Duration(f.lastOutcome.Load()) > awayAfter
}

// Reach waits briefly until the feed is current and has applied the log up to
// at, a position that another node has seen. It reports whether it has. With
// the NRS unreachable, a feed counts as current with what it has.
func (f *Feed) Reach(ctx context.Context, at manifest.Position, now time.Time) bool {
	if f == nil {
		return true
	}
	reached := func() bool {
		own := f.Position()
		return at.Seq == 0 || own.Epoch == at.Epoch && own.Seq >= at.Seq
	}
	if !f.away(now) && reached() {
		return true
	}
	wait := catchUpWait
	if f.isStarting() {
		wait += startGrace
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	return f.changed.Await(ctx, func() bool { return !f.away(time.Now()) && reached() }) == nil
}

// Check is purge.Index.Check. Until the log has answered, the purges that were applied before the
// start hold, and whatever else was requested before then is in doubt. While the feed catches up, nothing is used.
func (f *Feed) Check(
	m *manifest.Manifest,
	requested time.Time,
	since manifest.Position,
) (purge.Effect, manifest.Position) {
	if f == nil {
		return purge.None, since
	}
	first := f.first.Load()
	switch {
	case first == nil && requested.Before(f.started) && f.joining != nil && f.joining():
		return purge.Gone, since
	case first == nil && requested.Before(f.started):
		return max(purge.Doubtful, f.index.Matches(m, since)), since
	case first == nil:
		return purge.None, since
	case !f.synced.Load():
		return purge.Gone, since
	}
	effect, checked := f.index.Check(m, since)
	whileWaiting := requested.After(f.started) && requested.Before(first.at)
	if effect == purge.Stale && whileWaiting && first.epoch == f.Position().Epoch {
		return f.index.Matches(m, since), since
	}
	return effect, checked
}
