package prefetch

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/manifest"
)

const (
	mib   = 1 << 20
	chunk = 2 * mib
)

func TestRunStaysWithinTwiceWhatWasRead(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		var runs Runs
		start, size := random.Int64N(100*mib), 1+random.Int64N(4*mib)
		var ahead httpcache.Range
		for at := start; at < start+60*size; at += size {
			runs, ahead = runs.After(Read{httpcache.Range{Start: at, End: at + size}, Waiting}, chunk)
			if ahead.Length() > min(MaxAhead, 2*(at+size-start)) || at == start && ahead.Length() > 0 {
				t.Fatalf("after %d to %d, in ranges of %d: %+v", start, at+size, size, ahead)
			}
		}
		if size > mib && ahead.Length() < MaxAhead-size-2*chunk {
			t.Fatalf("a reader that always waits has only %+v ahead", ahead)
		}
	}
}

func TestRuns(t *testing.T) {
	for name, c := range map[string]struct {
		chunks []int64
		pace   Pace
		want   httpcache.Range
	}{
		"scattered":       {[]int64{9, 3, 20, 7, 1}, Waiting, httpcache.Range{}},
		"backwards":       {[]int64{9, 8, 7, 6}, Waiting, httpcache.Range{}},
		"at hand":         {[]int64{0, 1, 2}, Served, httpcache.Range{}},
		"two readers":     {[]int64{0, 50, 1, 51}, Waiting, httpcache.Range{Start: 52 * chunk, End: 56 * chunk}},
		"one comes early": {[]int64{0, 2, 1}, Waiting, httpcache.Range{Start: 3 * chunk, End: 7 * chunk}},
	} {
		var runs Runs
		var ahead httpcache.Range
		for _, index := range c.chunks {
			runs, ahead = runs.After(
				Read{httpcache.Range{Start: index * chunk, End: (index + 1) * chunk}, c.pace},
				chunk,
			)
		}
		if ahead != c.want {
			t.Errorf("%s: got %+v, want %+v", name, ahead, c.want)
		}
	}
}

func hinting(target, header string) *message.Request {
	req := &message.Request{Scheme: "http", Host: "site.test", Target: target}
	if header != "" {
		req.Header = manifest.Header{{Name: "cmcd-request", Value: header}}
	}
	return req
}

func TestHints(t *testing.T) {
	for _, c := range []struct{ target, header, want string }{
		{"/a/1", `bl=2100,nor="..%2Fb%2F2%3Fx%3D1",su`, "/b/2?x=1 0"},
		{"/a/1?t=1&CMCD=br%3D1%2Cnrr%3D%2210-19%22", "", "/a/1?t=1 10"},
		{"/a/1?CMCD=nor%3D%222%22", "", "/a/2 0"},
		{"/a/1", `nor=("2" "3")`, "/a/2 0"},
		{"/a/1", `nor="//other.test/2"`, ""},
		{"/a/1", `nor="2%0D%0AHost: x"`, ""},
		{"/a/1", `nor="2",nrr="9-1"`, ""},
		{"/a/1", `sid="nor=2"`, ""},
	} {
		got := ""
		if link, ok := Hinted(hinting(c.target, c.header)); ok {
			got = fmt.Sprint(link.Target, " ", link.Range.Length())
		}
		if got != c.want {
			t.Errorf("%s with %s: got %q, want %q", c.target, c.header, got, c.want)
		}
	}
}

func FuzzHinted(f *testing.F) {
	f.Add("/a?CMCD=nor%3D%222%22", `nor="../b",nrr="1-2"`)
	f.Fuzz(func(t *testing.T, target, header string) {
		link, ok := Hinted(hinting(target, header))
		if ok && (link.Host != "site.test" || !message.ValidTarget(link.Target) || link.Range.Length() < 0) {
			t.Fatalf("%+v", link)
		}
	})
}

func TestUnusedGuessesAreCutBack(t *testing.T) {
	var credit Credit
	made := func(used bool) (count int) {
		for range 1000 {
			if !credit.Allows() {
				continue
			}
			count++
			credit.Spend()
			if used {
				credit.Earn()
			}
		}
		return count
	}
	if unused, used := made(false), made(true); unused > 150 || used < 980 {
		t.Errorf("%d guesses were made while none was used, and then %d", unused, used)
	}
}

func window(id string, first, count int, live bool) *Stream {
	p := &playlist.Playlist{Live: live, Renditions: make([]playlist.Rendition, 1)}
	for i := first; i < first+count; i++ {
		link := playlist.Link{Target: fmt.Sprint(id, i)}
		p.Renditions[0].Segments = append(p.Renditions[0].Segments, playlist.Segment{Link: link})
	}
	name := func(link playlist.Link) (manifest.ID, bool) { return manifest.URLID(link.Target), true }
	return NewStream(manifest.URLID(id), manifest.NewVersion(), hinting("/", ""), p, name)
}

func TestViewerWhoLeavesALiveStreamCostsThreeSegments(t *testing.T) {
	for size := 1; size < 8; size++ {
		for lag := range size {
			var streams Streams
			now := time.Now()
			fetched := make(map[string]bool)
			fetch := func(guesses []Guess) {
				for _, g := range guesses {
					fetched[g.Target] = true
					for _, more := range streams.Succeeded(g.Key()) {
						fetched[more.Target] = true
					}
				}
			}
			for first := range 30 {
				for _, followup := range streams.Learn(window("/", first, size, true), now) {
					fetch(followup.Guesses)
				}
				if target := fmt.Sprint("/", first+size-1-lag); first < 10 {
					if first > 0 && !fetched[target] {
						t.Errorf("window %d, lag %d: %s was not fetched ahead", size, lag, target)
					}
					fetched[target] = true
					guesses, _ := streams.View(Key{ID: manifest.URLID(target)}, Waiting, hinting(target, ""), now)
					fetch(guesses)
				}
			}
			if len(fetched) > 13 {
				t.Errorf("window %d, lag %d: %d segments were fetched", size, lag, len(fetched))
			}
		}
	}
}

func TestPlaylistsThatWereUsedLongestAgoAreForgotten(t *testing.T) {
	var streams Streams
	favourite := Key{ID: manifest.URLID("/0/1")}
	for i := range 200 {
		streams.Learn(window(fmt.Sprint("/", i, "/"), 0, 1000, false), time.Now())
		streams.View(favourite, Served, hinting("/", ""), time.Now())
	}
	if streams.KindOf(favourite) != OnDemand || streams.KindOf(Key{ID: manifest.URLID("/1/1")}) != Unlisted ||
		len(streams.places) > maxKnown/stepBytes {
		t.Errorf("%d segments of %d playlists are known", len(streams.places), len(streams.streams))
	}
}
