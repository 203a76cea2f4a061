// Package playlist reads the order of segments from HLS playlists (RFC 8216) and DASH manifests (ISO/IEC 23009-1).
// They are someone else's text: it reads nothing more, keeps within bounds, and fetches nothing.
package playlist

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
)

const (
	// MaxBytes bounds a playlist, also after it is decoded.
	MaxBytes = 8 << 20
	// MaxSegments bounds the segments of all its renditions, and maxNamed the bytes of their URLs.
	MaxSegments = 100_000
	maxNamed    = 16 << 20
	// Of a live rendition, only the latest segments are kept.
	maxLive = 1024
	// maxOffset bounds ranges, times and numbers, so that no sum of them overflows.
	maxOffset = 1 << 60
)

var errTooMany = fmt.Errorf("it names more than %d segments, or %d MiB of URLs", MaxSegments, maxNamed>>20)

// Link is a URL, or a part of what it names.
type Link struct {
	Scheme, Host, Target string
	// Range is empty for the whole.
	Range httpcache.Range
}

// Segment is one request of a player.
type Segment struct {
	Link
	// Init marks one that holds no media, but comes before those that do.
	Init bool
}

// Rendition is segments in the order in which they are played.
type Rendition struct {
	// Name tells it from the others of its playlist.
	Name     string
	Segments []Segment
}

// Playlist is what a player learns from one file.
type Playlist struct {
	Renditions []Rendition
	// Variants are the playlists that a multivariant playlist leads to.
	Variants []Link
	// Live playlists gain a segment about once an Interval.
	Live     bool
	Interval time.Duration
}

// Parse reads a playlist of either kind, which came from a URL.
func Parse(from string, text []byte) (*Playlist, error) {
	base, err := url.Parse(from)
	if err != nil {
		return nil, err
	}
	if len(text) > MaxBytes {
		return nil, errTooLarge
	}
	text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))
	var p *Playlist
	switch {
	case bytes.HasPrefix(text, []byte("#EXTM3U")):
		p, err = parseHLS(base, string(text))
	case bytes.HasPrefix(text, []byte("<")):
		p, err = parseDASH(base, text)
	default:
		err = errors.New("it is neither an HLS playlist nor a DASH manifest")
	}
	if err != nil {
		return nil, err
	}
	for i, r := range p.Renditions {
		if p.Live && len(r.Segments) > maxLive {
			p.Renditions[i].Segments = r.Segments[len(r.Segments)-maxLive:]
		}
	}
	return p, nil
}

// Resolve reads a reference as a player does.
func Resolve(base *url.URL, reference string) (Link, error) {
	to, err := base.Parse(strings.TrimSpace(reference))
	if err != nil {
		return Link{}, fmt.Errorf("%.100q is not a URL", reference)
	}
	host, named := message.NormalHost(to.Scheme, to.Host)
	link := Link{Scheme: to.Scheme, Host: host, Target: strings.ReplaceAll(to.RequestURI(), " ", "%20")}
	isHTTP := (to.Scheme == "http" || to.Scheme == "https") && named && strings.HasPrefix(link.Target, "/")
	if !isHTTP || len(link.Target) > message.MaxTarget || !message.ValidTarget(link.Target) {
		return Link{}, fmt.Errorf("%.100q is not an HTTP URL", reference)
	}
	return link, nil
}

// links resolves references, and holds a playlist to its bounds.
type links struct{ count, bytes int }

func (l *links) resolve(base *url.URL, reference string) (Link, error) {
	link, err := Resolve(base, reference)
	return link, cmp.Or(l.charge(1, len(reference)+len(link.Target)), err)
}

func (l *links) charge(count, bytes int) error {
	l.count += count
	l.bytes += bytes
	if l.count > MaxSegments || l.bytes > maxNamed {
		return errTooMany
	}
	return nil
}
