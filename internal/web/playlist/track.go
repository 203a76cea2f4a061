package playlist

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
)

// segmentInfo is a SegmentTemplate or a SegmentList.
type segmentInfo struct {
	Media          string `xml:"media,attr"`
	Initialization string `xml:"initialization,attr"`
	Timescale      uint32 `xml:"timescale,attr"`
	Duration       uint32 `xml:"duration,attr"`
	// Offset is the time at which the period starts.
	Offset      int64   `xml:"presentationTimeOffset,attr"`
	StartNumber *uint32 `xml:"startNumber,attr"`
	EndNumber   *uint32 `xml:"endNumber,attr"`
	Timeline    []span  `xml:"SegmentTimeline>S"`
	Init        *struct {
		URL   string `xml:"sourceURL,attr"`
		Range string `xml:"range,attr"`
	} `xml:"Initialization"`
	URLs []struct {
		URL   string `xml:"media,attr"`
		Range string `xml:"mediaRange,attr"`
	} `xml:"SegmentURL"`
}

// span is segments of one duration. It has one more than Repeats or, if that is negative, as many as fit.
type span struct {
	Time     *int64 `xml:"t,attr"`
	Duration int64  `xml:"d,attr"`
	Repeats  int64  `xml:"r,attr"`
}

// inherit lets an inner level replace what it states.
func (s *segmentInfo) inherit(inner *segmentInfo) {
	if inner == nil {
		return
	}
	s.Media = cmp.Or(inner.Media, s.Media)
	s.Initialization = cmp.Or(inner.Initialization, s.Initialization)
	s.Timescale = cmp.Or(inner.Timescale, s.Timescale)
	s.Duration = cmp.Or(inner.Duration, s.Duration)
	s.Offset = cmp.Or(inner.Offset, s.Offset)
	s.StartNumber = cmp.Or(inner.StartNumber, s.StartNumber)
	s.EndNumber = cmp.Or(inner.EndNumber, s.EndNumber)
	s.Init = cmp.Or(inner.Init, s.Init)
	if inner.Timeline != nil {
		s.Timeline = inner.Timeline
	}
	if inner.URLs != nil {
		s.URLs = inner.URLs
	}
}

// track is one representation in one period.
type track struct {
	*links
	base           *url.URL
	representation representation
	length         extent
	live           bool
	info           segmentInfo
	segments       []Segment
}

func (t *track) list(levels ...level) ([]Segment, error) {
	t.info = segmentInfo{Timescale: 1, StartNumber: new(uint32(1))}
	for _, l := range levels {
		if len(l.BaseURLs) > 0 { // players take the first, and the others only when that fails
			base, err := t.base.Parse(strings.TrimSpace(l.BaseURLs[0]))
			if err != nil {
				return nil, errors.New("a BaseURL is not a URL")
			}
			t.base = base
		}
		t.info.inherit(l.Template)
		t.info.inherit(l.List)
		if err := t.charge(0, len(t.base.Path)+len(t.base.RawQuery)); err != nil {
			return nil, err
		}
	}
	if err := t.addInit(); err != nil {
		return nil, err
	}
	err := t.addMedia()
	return t.segments, err
}

func (t *track) addInit() (err error) {
	switch {
	case t.info.Initialization != "":
		err = t.add(t.expand(t.info.Initialization, 0, 0), "")
	case t.info.Init != nil:
		err = t.add(t.info.Init.URL, t.info.Init.Range)
	}
	if len(t.segments) > 0 {
		t.segments[0].Init = true
	}
	return err
}

func (t *track) addMedia() error {
	switch {
	case t.info.Media != "":
		return t.addTemplate()
	case t.info.URLs == nil && t.representation.BaseURLs != nil: // one file, with its own index
		return t.add("", "")
	}
	for _, listed := range t.info.URLs {
		if err := t.add(listed.URL, listed.Range); err != nil {
			return err
		}
	}
	return nil
}

func (t *track) add(reference, part string) error {
	if strings.Contains(reference, unknownIdentifier) {
		return errors.New("a template has an unknown identifier")
	}
	link, err := t.resolve(t.base, reference)
	if err != nil {
		return err
	}
	if part != "" {
		link.Range, err = ParseRange(part)
	}
	t.segments = append(t.segments, Segment{Link: link})
	return err
}

// ParseRange reads first-last.
func ParseRange(text string) (httpcache.Range, error) {
	firstText, lastText, _ := strings.Cut(text, "-")
	first, ok := parseOffset(firstText)
	last, lastOK := parseOffset(lastText)
	if lastText == "" {
		last, lastOK = maxOffset, true
	}
	if !ok || !lastOK || last < first {
		return httpcache.Range{}, fmt.Errorf("%.50q is not a byte range", text)
	}
	return httpcache.Range{Start: first, End: last + 1}, nil
}

// series is so many segments of one duration, from a number and a time.
type series struct{ number, time, duration, count int64 }

var errTimeline = errors.New("its times are out of bounds")

func (t *track) timeline() (all []series, total int64, err error) {
	spans := t.info.Timeline
	if spans == nil {
		spans = []span{{Time: &t.info.Offset, Duration: int64(t.info.Duration), Repeats: -1}}
	}
	if err := t.charge(0, len(spans)); err != nil {
		return nil, 0, err
	}
	next := series{number: int64(*t.info.StartNumber)}
	for i, s := range spans {
		if s.Time != nil {
			next.time = *s.Time
		}
		if s.Duration <= 0 || next.time < 0 || next.time > 4*maxOffset {
			return nil, 0, errTimeline
		}
		count := float64(s.Repeats) + 1
		if s.Repeats < 0 {
			count = t.fitting(next.time, s.Duration, spans[i+1:])
		}
		if t.info.EndNumber != nil {
			count = min(count, float64(int64(*t.info.EndNumber)-next.number+1))
		}
		if count*float64(s.Duration) > 2*maxOffset || count+float64(total) > maxOffset {
			return nil, 0, errTimeline
		}
		next.duration, next.count = s.Duration, int64(max(0, count))
		all = append(all, next)
		total += next.count
		next.number += next.count
		next.time += next.count * next.duration
	}
	return all, total, nil
}

// fitting counts the segments from a time up to the next span, or else to the end of the period.
func (t *track) fitting(from, each int64, later []span) float64 {
	if len(later) > 0 && later[0].Time != nil {
		return math.Ceil(float64(*later[0].Time-from) / float64(each))
	}
	count := (float64(t.length.seconds)*float64(t.info.Timescale) - float64(from-t.info.Offset)) / float64(each)
	if t.length.growing {
		return math.Floor(count)
	}
	const rounding = 1e-6
	return math.Ceil(count - rounding)
}

func (t *track) addTemplate() error {
	all, total, err := t.timeline()
	if err != nil {
		return err
	}
	var skipped int64
	if t.live {
		skipped = max(0, total-maxLive)
	}
	for _, s := range all {
		for i := skipped; i < s.count; i++ {
			if err := t.add(t.expand(t.info.Media, s.number+i, s.time+i*s.duration), ""); err != nil {
				return err
			}
		}
		skipped = max(0, skipped-s.count)
	}
	return nil
}

// unknownIdentifier stands for what a template can't be filled with. No URL holds it.
const unknownIdentifier = "\x00"

// expand fills in the identifiers between the dollar signs of a template.
func (t *track) expand(template string, number, time int64) string {
	var b strings.Builder
	inside := false
	for piece := range strings.SplitSeq(template, "$") {
		if inside {
			piece = t.identify(piece, number, time)
		}
		b.WriteString(piece)
		if b.Len() > message.MaxTarget {
			break
		}
		inside = !inside
	}
	return b.String()
}

func (t *track) identify(identifier string, number, time int64) string {
	name, format, _ := strings.Cut(identifier, "%")
	width, err := strconv.ParseUint(cmp.Or(strings.TrimSuffix(format, "d"), "0"), 10, 5)
	switch {
	case err != nil:
	case name == "":
		return "$"
	case name == "RepresentationID":
		return t.representation.ID
	case name == "Number":
		return fmt.Sprintf("%0*d", int(width), number)
	case name == "Time":
		return fmt.Sprintf("%0*d", int(width), time)
	case name == "Bandwidth":
		return fmt.Sprintf("%0*d", int(width), t.representation.Bandwidth)
	}
	return unknownIdentifier
}
