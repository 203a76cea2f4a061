package warm

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/manifest"
)

// maxPlaylists bounds those that one multivariant playlist leads to.
const maxPlaylists = 1024

// IsPlaylist reports whether a file is itself a playlist, and not a list of URLs.
func IsPlaylist(text string) bool {
	text = strings.TrimSpace(text)
	return strings.HasPrefix(text, "#EXTM3U") || strings.HasPrefix(text, "<")
}

// ParsePlaylist returns the segments and the variants that a playlist names. Base is its own URL.
func ParsePlaylist(name, text, base string) ([]URL, error) {
	p, err := playlist.Parse(base, []byte(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	urls := named(p)
	if len(urls) == 0 {
		return nil, fmt.Errorf("%s names no segment", name)
	}
	return urls, nil
}

// named takes a file whole, however many segments are parts of it.
func named(p *playlist.Playlist) (urls []URL) {
	for _, link := range p.Variants {
		urls = append(urls, URL{Scheme: link.Scheme, Host: link.Host, Target: link.Target, IsPlaylist: true})
	}
	for _, r := range p.Renditions {
		for _, s := range r.Segments {
			urls = append(urls, URL{Scheme: s.Scheme, Host: s.Host, Target: s.Target})
		}
	}
	return withoutRepeats(urls)
}

func withoutRepeats(urls []URL) []URL {
	seen := make(map[URL]bool)
	return slices.DeleteFunc(urls, func(u URL) bool {
		repeated := seen[u]
		seen[u] = true
		return repeated
	})
}

// Expand loads the playlists among some URLs, reports each, and returns the other URLs and the segments.
func Expand(
	ctx context.Context, pool *origin.Pool, urls []URL, header manifest.Header, report func(Result),
) (plain []URL) {
	seen := make(map[URL]bool)
	for _, listed := range urls {
		for queue, loaded := []URL{listed}, 0; len(queue) > 0; queue = queue[1:] {
			u := queue[0]
			switch {
			case seen[u]:
			case !u.IsPlaylist:
				plain = append(plain, u)
			case loaded == maxPlaylists:
				report(Result{URL: u, Err: fmt.Errorf("%s leads to more than %d playlists", listed, maxPlaylists)})
			default:
				loaded++
				more, bytes, err := load(ctx, pool, u, header)
				report(Result{u, bytes, err})
				queue = append(queue, more...)
			}
			seen[u] = true
		}
	}
	return plain
}

func load(ctx context.Context, pool *origin.Pool, u URL, header manifest.Header) ([]URL, int64, error) {
	resp, err := get(ctx, pool, u, header)
	if err != nil {
		return nil, 0, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, playlist.MaxBytes+1))
	if err != nil {
		return nil, 0, err
	}
	text, err := playlist.Decode(resp.Header.Get("Content-Encoding"), body)
	if err != nil {
		return nil, 0, fmt.Errorf("the playlist: %w", err)
	}
	urls, err := ParsePlaylist("the playlist", string(text), u.String())
	return urls, int64(len(body)), err
}
