package upstream

import (
	"context"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/sharing"
	"github.com/iecdn/iecdn/manifest"
)

// So many versions' shortcuts are remembered, each of at most so many bytes.
const (
	knownShortcuts = 8192
	maxShortcut    = 8 << 10
)

// noteTarget replaces any notes that an origin has made up with where its redirects have led.
func noteTarget(resp *message.Response) {
	resp.Header = httpcache.WithoutNotes(resp.Header)
	for i, followed := range resp.Redirects {
		resp.Redirects[i].Header = httpcache.WithoutNotes(followed.Header)
	}
	if len(resp.Redirects) > 0 {
		resp.Header = append(resp.Header, sharing.TargetNote(resp.Redirects[len(resp.Redirects)-1].To))
	}
}

// noteShortcut lets the ranges of a version go straight to where a response of it came from.
func (f *Fetcher) noteShortcut(m *manifest.Manifest, resp *message.Response) {
	if len(resp.Redirects) == 0 || m.IsInline() {
		return
	}
	if last := resp.Redirects[len(resp.Redirects)-1]; last.Away && len(last.To) <= maxShortcut {
		f.shortcuts.Set(m.Version, last.To)
	}
}

// ask sends a refill's request to the version's shortcut for as long as that accepts them, and else to the origin.
func (v *fill) ask(
	ctx context.Context, pool *origin.Pool, req *message.Request, turn origin.Turn,
) (*message.Response, error) {
	f := v.fetcher
	resp, taken := v.askShortcut(ctx, pool, *req)
	if !taken {
		var err error
		resp, err = f.askShared(ctx, pool, req, turn)
		if err != nil {
			return nil, err
		}
	}
	resp.Header = sharing.Header(f.exchangeOf(pool, req, resp))
	if !taken && resp.Status/100 == 2 && v.object.Policy.Target == resp.Header.Get(httpcache.NoteTarget) {
		f.noteShortcut(v.object.Manifest, resp)
	}
	return resp, nil
}

// maxSpentShortcuts is after how many refusals in a row a fill takes its shortcuts for URLs that work once.
const maxSpentShortcuts = 2 * defaultParallelRanges

func (v *fill) askShortcut(ctx context.Context, pool *origin.Pool, req message.Request) (*message.Response, bool) {
	req.Shortcut, _ = v.fetcher.shortcuts.Get(v.object.Version)
	if req.Shortcut == "" || v.spentShortcuts.Load() >= maxSpentShortcuts {
		return nil, false
	}
	resp, err := v.fetcher.askShared(ctx, pool, &req, 0)
	if err == nil && resp.Status/100 == 2 {
		v.spentShortcuts.Store(0)
		return resp, true
	}
	if err == nil {
		_ = resp.Body.Close()
	}
	if ctx.Err() == nil {
		v.spentShortcuts.Add(1)
	}
	return nil, false
}

// mayExpire reports whether an origin that has accepted a request may refuse its ranges later.
func mayExpire(pool *origin.Pool, req *message.Request, resp *message.Response) bool {
	credentials := req.Header.Has("Authorization") || req.Header.Has("Cookie") || pool.Site.Authorize
	return credentials || len(resp.Redirects) > 0 || strings.Contains(req.Target, "?")
}
