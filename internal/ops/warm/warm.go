// Package warm loads a list of URLs, and the segments of playlists, through an ingress.
package warm

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/manifest"
)

// URL is one line of a list.
type URL struct {
	Scheme, Host, Target string
	// IsPlaylist says that it leads to others.
	IsPlaylist bool
}

func (u URL) String() string { return u.Scheme + "://" + u.Host + u.Target }

// ParseList reads one URL a line, without repeats. A bare path belongs to host.
func ParseList(name, text, host string) (urls []URL, err error) {
	for number, line := range textfile.Items(text) {
		if len(line) > 2 && line[0] == '"' && line[len(line)-1] == '"' { // as spreadsheets save a column
			line = line[1 : len(line)-1]
		}
		if strings.HasPrefix(line, "/") {
			line = "http://" + host + line
		}
		var u URL
		var ok bool
		u.Scheme, u.Host, u.Target, ok = message.SplitURL(line)
		if !ok || len(line) > message.MaxTarget ||
			strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsPrint(r) }) {
			return nil, fmt.Errorf("%s:%d: %.200q is not a URL or a path; write spaces as %%20", name, number, line)
		}
		u.IsPlaylist = catalog.IsPlaylist(u.Target, "")
		urls = append(urls, u)
	}
	if len(urls) == 0 {
		return nil, fmt.Errorf("%s holds no URL", name)
	}
	return withoutRepeats(urls), nil
}

// Result is what became of one URL.
type Result struct {
	URL   URL
	Bytes int64
	Err   error
}

// Run fetches the URLs, so many at once, and reports each from the caller's goroutine.
func Run(
	ctx context.Context, pool *origin.Pool, urls []URL, header manifest.Header, parallel int, report func(Result),
) {
	results := make(chan Result)
	var wg sync.WaitGroup
	var next atomic.Int64
	for range parallel {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(urls)); i = next.Add(1) - 1 {
				bytes, err := fetch(ctx, pool, urls[i], header)
				results <- Result{urls[i], bytes, err}
			}
		})
	}
	for range urls {
		report(<-results)
	}
	wg.Wait()
}

func get(ctx context.Context, pool *origin.Pool, u URL, header manifest.Header) (*message.Response, error) {
	req := &message.Request{
		Method: "GET", Host: u.Host, Target: u.Target, Header: header.With("X-Forwarded-Proto", u.Scheme),
	}
	resp, err := pool.Do(ctx, req, 0)
	if err != nil {
		return nil, fmt.Errorf("asking the ingress: %s", strings.ReplaceAll(err.Error(), "the origin", "it"))
	}
	if resp.Status >= 400 {
		_ = resp.Body.Close()
		return nil, fmt.Errorf("status %d", resp.Status)
	}
	return resp, nil
}

func fetch(ctx context.Context, pool *origin.Pool, u URL, header manifest.Header) (int64, error) {
	resp, err := get(ctx, pool, u, header)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	members, _ := resp.Header.Joined("Cache-Status")
	status := strings.TrimSpace(members[strings.LastIndexByte(members, ',')+1:]) // the nearest cache's
	if !strings.Contains(status, "; ttl=") {
		return 0, fmt.Errorf("not cached (Cache-Status: %q)", status)
	}
	return io.Copy(io.Discard, resp.Body)
}
