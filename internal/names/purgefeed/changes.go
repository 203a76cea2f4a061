package purgefeed

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/purge"
)

const (
	// publishGap is the least time between two batches of changed URLs, so that repeats become one entry.
	publishGap = 100 * time.Millisecond
	// maxChanges bounds those that wait for the log.
	maxChanges = 20_000
)

// Changed tells the other gateways that an unsafe method has changed a URL, given without its scheme. It is logged
// whether or not anything is known to hold it, since no node knows all that the others hold.
func (f *Feed) Changed(url string) {
	if f == nil || len(url) > purge.MaxValue { // the log would refuse its whole batch, and nothing so long is cached
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, queued := f.changes[url]; !queued && len(f.changes) >= maxChanges {
		f.lostChanges.Inc()
		f.noisy.Warn().Msg("too many writes wait for the purge log; other nodes may serve what this one has changed")
		return
	}
	f.changes[url] = struct{}{}
	f.queued.Fire()
}

func (f *Feed) publish(ctx context.Context) {
	waiting := func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return len(f.changes) > 0
	}
	for ctx.Err() == nil && f.queued.Await(ctx, waiting) == nil {
		f.publishOnce(ctx)
		env.Sleep(ctx, publishGap)
	}
}

func (f *Feed) publishOnce(ctx context.Context) {
	var entries []purge.Entry
	f.mu.Lock()
	for url := range f.changes {
		entries = append(entries, purge.Entry{Mode: purge.Changed, Kind: purge.URL, Value: url})
	}
	clear(f.changes)
	f.mu.Unlock()
	if _, err := appendAll(ctx, f.conn, entries); err != nil {
		for _, e := range entries {
			f.Changed(e.Value)
		}
	}
}
