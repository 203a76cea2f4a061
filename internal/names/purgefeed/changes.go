package purgefeed

import (
	"context"

	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// In each period a node looks at so many changed URLs, and logs so many.
	publishEvery   = 100 * time.Millisecond
	checkedPerTurn = nrswire.MaxIDs / 2
	loggedPerTurn  = 20
	maxChanges     = 20_000
)

// Changed tells the other gateways that an unsafe method has changed a URL,
// given without its scheme. Unless held, the URL is logged only if a router
// has registered its manifest, so writes to an API that is never cached cost
// no entry. Repeats that wait for their turn become one entry.
func (f *Feed) Changed(url string, held bool) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if was, queued := f.changes[url]; queued || len(f.changes) < maxChanges/2 || held && len(f.changes) < maxChanges {
		f.changes[url] = held || was
	}
}

func (f *Feed) publish(ctx context.Context) {
	for env.Sleep(ctx, publishEvery) {
		f.publishOnce(ctx)
	}
}

func (f *Feed) publishOnce(ctx context.Context) {
	var entries []purge.Entry
	var unsure []string
	var ids []manifest.ID
	f.mu.Lock()
	for url, held := range f.changes {
		switch {
		case held && len(entries) < loggedPerTurn:
			entries = append(entries, purge.Entry{Mode: purge.Changed, Kind: purge.URL, Value: url})
		case !held && len(unsure) < checkedPerTurn:
			unsure = append(unsure, url)
			ids = append(ids, manifest.URLID("http://"+url), manifest.URLID("https://"+url))
		default:
			continue
		}
		delete(f.changes, url)
	}
	f.mu.Unlock()
	if _, err := appendAll(ctx, f.conn, entries); err != nil {
		for _, e := range entries {
			f.Changed(e.Value, true)
		}
	}
	if len(ids) == 0 {
		return
	}
	reply, err := f.conn.Call(ctx, followTimeout, &nrswire.Message{Op: nrswire.OpResolve, IDs: ids})
	for i, url := range unsure {
		if err != nil || len(reply.Holders) != len(ids) {
			f.Changed(url, false)
		} else if len(reply.Holders[2*i])+len(reply.Holders[2*i+1]) > 0 {
			f.Changed(url, true)
		}
	}
}
