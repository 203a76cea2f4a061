package playlist

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/iecdn/iecdn/internal/web/message"
)

const from = "http://site.test/film/main.m3u8?token=1"

// brief writes a playlist's renditions on one line.
func brief(p *Playlist) string {
	var words []string
	if p.Live {
		words = append(words, "live")
	}
	for _, r := range p.Renditions {
		words = append(words, "["+r.Name+"]")
		for _, s := range r.Segments {
			word := strings.TrimPrefix(s.Host+s.Target, "site.test")
			if s.Range.End > 0 {
				word += fmt.Sprintf("@%d-%d", s.Range.Start, s.Range.End)
			}
			if s.Init {
				word = "init:" + word
			}
			words = append(words, word)
		}
	}
	for _, v := range p.Variants {
		words = append(words, ">"+v.Target)
	}
	return strings.Join(words, " ")
}

func dash(attributes, period string) string {
	return `<?xml version="1.0" encoding="ISO-8859-1"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" ` + attributes + `>` +
		`<Period><AdaptationSet>` + period + `</AdaptationSet></Period></MPD>`
}

func samples() map[string]string {
	const v = `<Representation id="v" bandwidth="800"/>`
	const live = `type="dynamic" availabilityStartTime="2026-01-01T00:00:00Z" `
	return map[string]string{
		"\ufeff#EXTM3U\r\n#EXTINF:2,\r\na b.ts\r\n\r\n../c.ts?x=%2F#f\r\nhttps://CDN.test:443/d.ts\r\n#EXT-X-ENDLIST": "[] /film/a%20b.ts /c.ts?x=%2F cdn.test/d.ts",
		"#EXTM3U\n#EXT-X-MAP:URI=\"f,1\",BYTERANGE=\"10@0\"\n#EXT-X-BYTERANGE:5@10\nf,1\n#EXT-X-BYTERANGE:7\nf,1\n":   "live [] init:/film/f,1@0-10 /film/f,1@10-15 /film/f,1@15-22",
		"#EXTM3U\n#EXT-X-PLAYLIST-TYPE:VOD\n1\n#EXT-X-GAP\n2\n3\n#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"4\"":             "[] /film/1 /film/3",
		"#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,NAME=\"a,URI=b\",URI=\"en.m3u8\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd.m3u8":   ">/film/en.m3u8 >/film/hd.m3u8",
		dash(`mediaPresentationDuration="PT0H0M5.0S"`, `<SegmentTemplate initialization="$RepresentationID$/i" `+
			`media="$Bandwidth$-$Number%03d$$$" duration="2000" timescale="1000" startNumber="0"/>`+v): "[v] init:/film/v/i /film/800-000$ /film/800-001$ /film/800-002$",
		dash(`mediaPresentationDuration="PT30S"`, `<BaseURL> /x/ </BaseURL><SegmentTemplate media="$Time$"/>`+
			`<Representation id="v"><BaseURL>y/</BaseURL><SegmentTemplate><SegmentTimeline><S t="4" d="2" r="1"/>`+
			`<S d="3" r="-1"/><S t="14" d="8" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>`): "[v] /x/y/4 /x/y/6 /x/y/8 /x/y/11 /x/y/14 /x/y/22",
		dash("", `<Representation id="v"><BaseURL>f.mp4</BaseURL><SegmentList><Initialization range="0-9"/>`+
			`<SegmentURL mediaRange="10-19"/><SegmentURL media="g"/></SegmentList></Representation>`): "[v] init:/film/f.mp4@0-10 /film/f.mp4@10-20 /film/g",
		dash(live+`publishTime="2026-01-01T00:00:05Z"`, `<SegmentTemplate media="$Number$" duration="2"/>`+v): "live [v] /film/1 /film/2",
		dash(live, `<SegmentTemplate media="$Number$" duration="2"/>`+v):                                      "live [v]",
		`<MPD><Period duration="PT2S"><AdaptationSet><SegmentTemplate media="a$Number$" duration="2"/>` + v +
			`</AdaptationSet></Period><Period duration="PT1M"><SegmentTemplate media="b$Number$" duration="2" endNumber="2"/>` +
			`<AdaptationSet>` + v + `</AdaptationSet></Period></MPD>`: "[v] /film/a1 /film/b1 /film/b2",
	}
}

func TestOrderOfSegments(t *testing.T) {
	for text, want := range samples() {
		p, err := Parse(from, []byte(text))
		if err != nil {
			t.Errorf("%s: %v", text, err)
		} else if got := brief(p); got != want {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestUnreadablePlaylistsSayWhy(t *testing.T) {
	const v = `<Representation id="v"/>`
	for text, want := range map[string]string{
		"Not found":                            "neither",
		"<html></html>":                        "MPD",
		"#EXTM3U\n#EXT-X-BYTERANGE:-1\na":      "line 3: \"-1\" is not a byte range",
		"#EXTM3U\nfile:///etc/passwd":          "not an HTTP URL",
		"#EXTM3U\n{$host}/a":                   "variable",
		"#EXTM3U" + strings.Repeat("\na", 1e6): "more than 100000 segments",
		"#EXTM3U" + strings.Repeat(" ", 9e6):   "larger than 8 MiB",
		dash(`mediaPresentationDuration="P1Y"`, `<SegmentTemplate media="$Number$" duration="1"/>`+v): "more than",
		dash(`mediaPresentationDuration="PT1S"`, `<SegmentTemplate media="$Other$" duration="1"/>`+v): "unknown identifier",
		dash(`mediaPresentationDuration="PT1S"`, `<SegmentTemplate media="a" duration="0"/>`+v):       "out of bounds",
		dash(`mediaPresentationDuration="1 hour"`, v):                                                 "not a duration",
	} {
		if _, err := Parse(from, []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s: got %v, want %q", text, err, want)
		}
	}
}

func TestEachCodingIsUndoneWithinTheBound(t *testing.T) {
	writers := map[string]func(io.Writer) io.WriteCloser{
		"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
		"br":      func(w io.Writer) io.WriteCloser { return brotli.NewWriterLevel(w, 1) },
		"zstd": func(w io.Writer) io.WriteCloser {
			encoder, _ := zstd.NewWriter(w)
			return encoder
		},
	}
	for coding, newWriter := range writers {
		for size, want := range map[int]error{1000: nil, MaxBytes + 1: errTooLarge} {
			var coded bytes.Buffer
			w := newWriter(&coded)
			_, _ = w.Write(make([]byte, size))
			_ = w.Close()
			if text, err := Decode(coding, coded.Bytes()); !errors.Is(err, want) || err == nil && len(text) != size {
				t.Errorf("%s of %d bytes: %d bytes, %v", coding, size, len(text), err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range samples() {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p, err := Parse(from, []byte(text))
		if err != nil {
			return
		}
		count := 0
		for _, r := range p.Renditions {
			count += len(r.Segments)
			for _, s := range r.Segments {
				if !message.ValidTarget(s.Target) || s.Target[0] != '/' || s.Range.Start < 0 || s.Range.Length() < 0 {
					t.Fatalf("%+v can't be asked for", s)
				}
			}
		}
		if count > MaxSegments {
			t.Fatalf("%d segments", count)
		}
	})
}
