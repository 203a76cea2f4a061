//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/playlist"
)

// videoPath is followed by a name for one cold run, and then by a file that ffmpeg has written.
const videoPath = "/video/"

// video is the streams at the slow origin. Their segments are a second long, and have about 1 MiB.
type video struct {
	dir string
	// segments counts the requests for those, and unnamed the requests for one that did not exist.
	segments, unnamed atomic.Int64
	// distinct counts the segments in seen, which is a set of their paths.
	distinct atomic.Int64
	seen     sync.Map
}

func (v *video) count(segment string) {
	v.segments.Add(1)
	if _, known := v.seen.LoadOrStore(segment, true); !known {
		v.distinct.Add(1)
	}
}

func isSegment(name string) bool {
	return strings.HasSuffix(name, ".ts") || strings.Contains(name, "chunk-")
}

func (o *origin) serveVideo(w http.ResponseWriter, r *http.Request) {
	run, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, videoPath), "/")
	file := filepath.Join(o.video.dir, path.Clean("/"+name))
	if _, err := os.Stat(file); err != nil && isSegment(name) && r.Header.Get("Sec-Purpose") != "" {
		o.video.unnamed.Add(1)
	}
	time.Sleep(slowDelay)
	content, err := os.ReadFile(file)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	control := "max-age=1"
	if isSegment(name) {
		o.video.count(r.URL.Path)
		control = "max-age=86400"
	}
	if isSegment(name) && strings.HasPrefix(run, "private") {
		control = "private"
	}
	w.Header().Set("Cache-Control", control)
	w.Header().Set("ETag", fmt.Sprintf(`"%x"`, crc32.ChecksumIEEE(content)))
	http.ServeContent(&paced{ResponseWriter: w, origin: o, slow: true}, r, name, time.Time{}, bytes.NewReader(content))
}

// stream is how ffmpeg packages a video, and plays it.
type stream struct{ name, input, format, playlist, pace string }

func streams() []stream {
	return []stream{
		{"HLS on demand", "-t 30", "-f hls -hls_time 1 -hls_playlist_type vod", "s.m3u8", "-re"},
		{"DASH on demand", "-t 30", "-f dash -seg_duration 1", "s.mpd", "-re"},
		{"live HLS", "-t 600 -re", "-f hls -hls_time 1 -hls_list_size 6 -hls_flags temp_file+delete_segments",
			"s.m3u8", ""},
		{"live DASH", "-t 600 -re", "-f dash -seg_duration 1 -window_size 6", "s.mpd", "-re"},
		{"HLS, read without pause", "-t 30", "-f hls -hls_time 1 -hls_playlist_type vod", "s.m3u8", ""},
		{"DASH, read without pause", "-t 30", "-f dash -seg_duration 1", "s.mpd", ""},
	}
}

// pack returns the path of a stream's playlist, once that has some segments, and a way to end a live one.
func (l *lab) pack(s stream) (playlist string, stop func(), err error) {
	dir, err := os.MkdirTemp(l.dir, "stream")
	if err != nil {
		return "", nil, err
	}
	cmd := exec.Command("ffmpeg", strings.Fields("-nostdin -loglevel error "+s.input+
		" -f lavfi -i testsrc2=size=160x120:rate=10 -c:v libx264 -preset ultrafast -g 10"+
		" -b:v 8M -maxrate 8M -bufsize 1M -nal-hrd cbr "+s.format+" "+s.playlist)...)
	cmd.Dir, cmd.Stderr = dir, os.Stderr
	playlist = filepath.Base(dir) + "/" + s.playlist
	if !strings.Contains(s.input, "-re") {
		return playlist, func() {}, cmd.Run()
	}
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	time.Sleep(5 * time.Second) // for the first segments
	return playlist, func() { _ = errors.Join(cmd.Process.Kill(), cmd.Wait()) }, nil
}

// play has ffmpeg play twelve seconds, and returns the milliseconds that its median segment took.
// ffmpeg asks for some live segments again, which does not count.
func play(s *server, pace, target string) (float64, error) {
	var mu sync.Mutex
	waits := make(map[string]float64)
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.addr})
	proxy.ErrorLog = log.New(io.Discard, "", 0) // the player leaves in mid-response
	timer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		began := time.Now()
		whole := httptest.NewRecorder() // so that the player's own pace does not count
		proxy.ServeHTTP(whole, r)
		mu.Lock()
		if isSegment(r.URL.Path) && whole.Code/100 == 2 && waits[r.URL.Path] == 0 {
			waits[r.URL.Path] = time.Since(began).Seconds() * 1000
		}
		mu.Unlock()
		maps.Copy(w.Header(), whole.Header())
		w.WriteHeader(whole.Code)
		_, _ = whole.Body.WriteTo(w)
	}))
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	args := strings.Fields(
		"-nostdin -loglevel error " + pace + " -i " + timer.URL + target + " -t 12 -c copy -f null -")
	out, err := exec.CommandContext(ctx, "ffmpeg", args...).CombinedOutput()
	timer.Close()
	if err != nil || len(waits) == 0 {
		return 0, fmt.Errorf("ffmpeg played nothing through %s: %w: %s", s.name, err, out)
	}
	return series(slices.Collect(maps.Values(waits))).median(), nil
}

func firstViewers(l *lab) error {
	servers := []*server{l.up("IECDN"), l.nginx()}
	for _, s := range streams() {
		playlist, stop, err := l.pack(s)
		if err != nil {
			return err
		}
		waits, err := l.interleave(2, func(i, run int) (float64, error) {
			return play(servers[i], s.pace, fmt.Sprintf("%s%d/%s", videoPath, run, playlist))
		})
		stop()
		if err != nil {
			return err
		}
		compare("a first viewer's median segment, "+s.name, "ms", waits[0], "nginx", waits[1], target{most: 0.2})
	}
	if unnamed := l.origin.video.unnamed.Load(); unnamed > 0 {
		return fmt.Errorf("%d guesses were for segments that did not exist", unnamed)
	}
	return nil
}

// view gets a playlist, and the segments that pick chooses of it.
func view(client *http.Client, address, target string, pick func([]playlist.Segment) []playlist.Segment) error {
	get := func(target string) ([]byte, error) {
		req, err := http.NewRequest(http.MethodGet, "http://"+address+target, nil)
		if err != nil {
			return nil, err
		}
		req.Host = host
		resp, err := client.Do(req)
		if err != nil {
			return nil, err
		}
		defer resp.Body.Close()
		if resp.StatusCode != 200 {
			return nil, fmt.Errorf("%s has status %d", target, resp.StatusCode)
		}
		return io.ReadAll(resp.Body)
	}
	text, err := get(target)
	if err != nil {
		return err
	}
	p, err := playlist.Parse("http://"+host+target, text)
	if err != nil {
		return err
	}
	for _, s := range pick(p.Renditions[0].Segments) {
		if _, err := get(s.Target); err != nil {
			return err
		}
	}
	return nil
}

func wastedSegments(l *lab, servers []*server) error {
	list, _, err := l.pack(streams()[0])
	if err != nil {
		return err
	}
	firstTen := func(all []playlist.Segment) []playlist.Segment { return all[:10] }
	for _, c := range []struct {
		work, run string
		most      float64
	}{
		{"origin requests for a viewer who leaves after 10 segments", "shared", 13},
		{"the same if those are private", "private", 11},
	} {
		asked, err := l.interleave(2, func(i, run int) (float64, error) {
			target := fmt.Sprintf("%s%s%d/%s", videoPath, c.run, run, list)
			before := l.origin.video.segments.Load()
			_, err := l.originBytes(func() error { return view(newClient(), servers[i].addr, target, firstTen) })
			return float64(l.origin.video.segments.Load() - before), err
		})
		if err != nil {
			return err
		}
		bounded(c.work, "segments", asked, c.most)
	}
	return nil
}

// liveAtEightIngresses fills the caches, and then has a viewer at each ingress follow the end of a live stream.
func liveAtEightIngresses(l *lab) error {
	const ingresses = 8
	egress := l.node("egress", false, "cache: 0")
	core := l.node("router", false, "cache: 32MiB", "neighbours: "+egress.addr)
	sides := []*server{
		l.node("router", false, "cache: 32MiB", "neighbours: "+core.addr),
		l.node("router", false, "cache: 32MiB", "neighbours: "+core.addr),
	}
	parent := l.nginxWith(l.prepare("nginx"),
		"server { listen LISTEN; location / { proxy_cache_lock on; "+nginxCache+" } }")
	fronts := [][]*server{nil, slices.Repeat([]*server{parent}, ingresses)}
	for i := range ingresses {
		fronts[0] = append(fronts[0], l.node("ingress", false, "cache: 8MiB", "neighbours: "+sides[i%2].addr))
	}
	time.Sleep(time.Second) // for the links to be measured
	for i := 0; i < 800 && l.err == nil; i++ {
		_, l.err = fetch(fronts[0][i%ingresses], object{size: units.MiB, seed: i % 151}, units.MiB)
	}
	list, stop, err := l.pack(streams()[2])
	if err != nil {
		return err
	}
	defer stop()
	times, err := l.interleave(2, func(i, run int) (float64, error) {
		return l.followLive(fronts[i], fmt.Sprintf("%s%d/%s", videoPath, run, list))
	})
	if err == nil {
		bounded("a live stream at eight ingresses with full caches", "origin requests for each segment", times, 1)
	}
	return err
}

// followLive returns how often the origin was asked for each segment that it was asked for at all.
func (l *lab) followLive(fronts []*server, target string) (float64, error) {
	before := l.origin.video.segments.Load()
	distinct := l.origin.video.distinct.Load()
	failures := make([]error, len(fronts))
	var wg sync.WaitGroup
	for i, front := range fronts {
		wg.Go(func() {
			client := newClient()
			time.Sleep(time.Duration(i) * 110 * time.Millisecond)
			for round := 0; round < 6 && failures[i] == nil; round++ {
				failures[i] = view(client, front.addr, target,
					func(all []playlist.Segment) []playlist.Segment { return all[len(all)-1:] })
				time.Sleep(time.Second)
			}
		})
	}
	wg.Wait()
	time.Sleep(5 * time.Second) // for the last guesses
	fetched := l.origin.video.segments.Load() - before
	return float64(fetched) / float64(l.origin.video.distinct.Load()-distinct), errors.Join(failures...)
}
