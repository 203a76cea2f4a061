package playlist

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
)

// hlsReader takes the lines of an HLS playlist.
type hlsReader struct {
	links
	base     *url.URL
	playlist Playlist
	segments []Segment
	init     Link
	// The tags so far say this of the next URI.
	next     uriKind
	part     string
	lastPart httpcache.Range
}

type uriKind int

const (
	mediaURI uriKind = iota
	variantURI
	// gapURI names a segment that does not exist.
	gapURI
)

func parseHLS(base *url.URL, text string) (*Playlist, error) {
	r := &hlsReader{base: base, playlist: Playlist{Live: true}}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := r.take(strings.TrimSpace(line)); err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
	}
	if len(r.playlist.Variants) > 0 {
		return &Playlist{Variants: r.playlist.Variants}, nil
	}
	r.playlist.Renditions = []Rendition{{Segments: r.segments}}
	return &r.playlist, nil
}

func (r *hlsReader) take(line string) error {
	if line != "" && line[0] != '#' {
		return r.takeURI(line)
	}
	switch tag, value, _ := strings.Cut(line, ":"); tag {
	case "#EXT-X-ENDLIST":
		r.playlist.Live = false
	case "#EXT-X-PLAYLIST-TYPE":
		r.playlist.Live = r.playlist.Live && value != "VOD"
	case "#EXT-X-TARGETDURATION":
		r.playlist.Interval, _ = time.ParseDuration(value + "s") // it only paces looks at a live playlist
	case "#EXT-X-BYTERANGE":
		r.part = value
	case "#EXT-X-GAP":
		r.next = gapURI
	case "#EXT-X-STREAM-INF":
		r.next = variantURI
	case "#EXT-X-MEDIA":
		return r.addVariant(attribute(value, "URI"))
	case "#EXT-X-MAP":
		return r.takeMap(value)
	}
	return nil
}

func (r *hlsReader) addVariant(reference string) error {
	if reference == "" {
		return nil
	}
	link, err := r.resolve(r.base, reference)
	r.playlist.Variants = append(r.playlist.Variants, link)
	return err
}

func (r *hlsReader) takeURI(reference string) error {
	kind, part := r.next, r.part
	r.next, r.part = mediaURI, ""
	if kind == variantURI {
		return r.addVariant(reference)
	}
	link, err := r.resolvePart(reference, part, r.lastPart.End)
	r.lastPart = link.Range
	if kind == mediaURI {
		r.segments = append(r.segments, Segment{Link: link})
	}
	return err
}

func (r *hlsReader) takeMap(attributes string) error {
	link, err := r.resolvePart(attribute(attributes, "URI"), attribute(attributes, "BYTERANGE"), 0)
	if link != r.init {
		r.segments = append(r.segments, Segment{Link: link, Init: true})
	}
	r.init = link
	return err
}

// resolvePart reads a part as length[@offset]. Without an offset, it starts at next.
func (r *hlsReader) resolvePart(reference, part string, next int64) (Link, error) {
	if reference == "" || strings.Contains(reference, "{$") {
		return Link{}, errors.New("a URI is missing, or holds a variable")
	}
	link, err := r.resolve(r.base, reference)
	if err != nil || part == "" {
		return link, err
	}
	lengthText, offsetText, placed := strings.Cut(part, "@")
	length, ok := parseOffset(lengthText)
	offset, offsetOK := next, next <= maxOffset
	if placed {
		offset, offsetOK = parseOffset(offsetText)
	}
	if !ok || !offsetOK || length == 0 {
		return Link{}, fmt.Errorf("%.50q is not a byte range", part)
	}
	link.Range = httpcache.Range{Start: offset, End: offset + length}
	return link, nil
}

func parseOffset(text string) (int64, bool) {
	number, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	return number, err == nil && number >= 0 && number <= maxOffset
}

func attribute(list, name string) string {
	for member := range httpcache.Members(list) {
		if value, found := strings.CutPrefix(member, name+"="); found {
			return strings.Trim(value, `"`)
		}
	}
	return ""
}
