package playlist

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// level is what a period, an adaptation set and a representation each may say of their segments.
type level struct {
	BaseURLs []string     `xml:"BaseURL"`
	Template *segmentInfo `xml:"SegmentTemplate"`
	List     *segmentInfo `xml:"SegmentList"`
}

type mpd struct {
	XMLName   xml.Name `xml:"MPD"`
	Type      string   `xml:"type,attr"`
	Duration  duration `xml:"mediaPresentationDuration,attr"`
	Update    duration `xml:"minimumUpdatePeriod,attr"`
	Available string   `xml:"availabilityStartTime,attr"`
	Published string   `xml:"publishTime,attr"`
	level
	Periods []period `xml:"Period"`
}

type period struct {
	Start    *duration `xml:"start,attr"`
	Duration duration  `xml:"duration,attr"`
	level
	Sets []struct {
		level
		Representations []representation `xml:"Representation"`
	} `xml:"AdaptationSet"`
}

type representation struct {
	ID        string `xml:"id,attr"`
	Bandwidth int64  `xml:"bandwidth,attr"`
	level
}

// duration is an xs:duration, in seconds.
type duration float64

// UnmarshalText reads a value such as PT1H2M3.5S.
func (d *duration) UnmarshalText(text []byte) error {
	const day = 24 * 3600
	units := map[byte]float64{'Y': 365 * day, 'M': 30 * day, 'D': day}
	rest, ok := strings.CutPrefix(strings.TrimSpace(string(text)), "P")
	for ok && rest != "" {
		if after, found := strings.CutPrefix(rest, "T"); found {
			rest, units = after, map[byte]float64{'H': 3600, 'M': 60, 'S': 1}
			continue
		}
		unit := strings.IndexFunc(rest, unicode.IsLetter)
		number, err := strconv.ParseFloat(rest[:max(0, unit)], 64)
		ok = err == nil && number >= 0 && units[rest[unit]] > 0
		if ok {
			*d += duration(number * units[rest[unit]])
			rest = rest[unit+1:]
		}
	}
	if !ok || *d > 100*365*day {
		return fmt.Errorf("%.50q is not a duration", text)
	}
	return nil
}

// maxElements bounds the memory that a manifest takes while it is read.
const maxElements = 2 * MaxSegments

func parseDASH(from *url.URL, text []byte) (*Playlist, error) {
	if bytes.Count(text, []byte("<")) > maxElements {
		return nil, errTooMany
	}
	decoder := xml.NewDecoder(bytes.NewReader(text))
	// URLs are ASCII, as it is in each charset that got this far.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	var m mpd
	if err := decoder.Decode(&m); err != nil {
		return nil, fmt.Errorf("%.200s", err.Error())
	}
	r := &dashReader{places: make(map[string]int)}
	r.playlist.Live = m.Type == "dynamic"
	r.playlist.Interval = time.Duration(float64(m.Update) * float64(time.Second))
	var start duration
	for i, p := range m.Periods {
		if p.Start != nil {
			start = *p.Start
		}
		length := m.lengthOf(i, start)
		if err := r.takePeriod(from, &m, &p, length); err != nil {
			return nil, err
		}
		start += length.seconds
	}
	return &r.playlist, nil
}

// extent is how long a period is.
type extent struct {
	seconds duration
	// growing periods are live, and have only their whole segments.
	growing bool
}

// lengthOf counts a live period up to when the manifest was published, since later segments may not exist yet.
func (m *mpd) lengthOf(index int, start duration) extent {
	length := m.Periods[index].Duration
	switch last := index+1 == len(m.Periods); {
	case length > 0:
	case !last && m.Periods[index+1].Start != nil:
		length = *m.Periods[index+1].Start - start
	case last:
		length = m.Duration - start
	}
	if m.Type != "dynamic" {
		return extent{seconds: max(0, length)}
	}
	available, err := time.Parse(time.RFC3339, m.Available)
	published, other := time.Parse(time.RFC3339, m.Published)
	if err != nil || other != nil {
		return extent{growing: true}
	}
	passed := max(0, duration(published.Sub(available).Seconds())-start)
	if length > 0 && length <= passed {
		return extent{seconds: length}
	}
	return extent{seconds: passed, growing: true}
}

// dashReader joins the periods of each representation into one rendition.
type dashReader struct {
	links
	playlist Playlist
	places   map[string]int
}

func (r *dashReader) takePeriod(from *url.URL, m *mpd, p *period, length extent) error {
	for _, set := range p.Sets {
		for _, rep := range set.Representations {
			t := track{links: &r.links, base: from, representation: rep, length: length, live: r.playlist.Live}
			segments, err := t.list(m.level, p.level, set.level, rep.level)
			if err != nil {
				return fmt.Errorf("representation %.50q: %w", rep.ID, err)
			}
			if _, known := r.places[rep.ID]; !known {
				r.places[rep.ID] = len(r.playlist.Renditions)
				r.playlist.Renditions = append(r.playlist.Renditions, Rendition{Name: rep.ID})
			}
			rendition := &r.playlist.Renditions[r.places[rep.ID]]
			rendition.Segments = append(rendition.Segments, segments...)
		}
	}
	return nil
}
