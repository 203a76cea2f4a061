package upstream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const testChunk = manifest.MinChunkSize

// bench is a fetcher that keeps no bodies, before an origin with one file.
type bench struct {
	*Fetcher
	t *testing.T

	mu     sync.Mutex
	body   []byte
	header http.Header
	// before may answer in the file's place, and then reports true.
	before func(http.ResponseWriter, *http.Request) bool
	asked  []string
}

func newBench(t *testing.T, size int, etag string) *bench {
	b := &bench{t: t, body: make([]byte, size), header: http.Header{"Cache-Control": {"max-age=60"}}}
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.body)
	if etag != "" {
		b.header.Set("ETag", etag)
	}
	server := httptest.NewServer(b)
	t.Cleanup(server.Close)
	objects := catalog.New(0, nil, nil)
	t.Cleanup(objects.Close)
	plain := func(span chunker.Span, content []byte) blob.Segment {
		return blob.Segment{Span: span, Data: bytes.Clone(content)}
	}
	b.Fetcher = New(env.New("test", zerolog.Nop(), nil), Options{
		Catalog: objects, ChunkSize: testChunk, Pack: func(manifest.ID, bool) Packer { return plain },
	})
	t.Cleanup(b.Close)
	origins := []site.Origin{{Scheme: "http", Host: server.Listener.Addr().String()}}
	b.must(b.SetSites(site.List{{Hosts: []site.Pattern{"*"}, Origins: origins}}))
	return b
}

func (b *bench) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	b.asked = append(b.asked, strings.TrimSpace(r.Method+" "+r.Header.Get("Range")+r.Header.Get("If-None-Match")))
	maps.Copy(w.Header(), b.header)
	body, before := b.body, b.before
	b.mu.Unlock()
	if before == nil || !before(w, r) {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	}
}

func (b *bench) change(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	edit()
}

func (b *bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) wasAsked(want ...string) {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Equal(b.asked, want) {
		b.t.Errorf("the origin got %q, not %q", b.asked, want)
	}
}

func request(method string, header ...manifest.Field) *message.Request {
	return &message.Request{Method: method, Scheme: "http", Host: "a.test", Target: "/f", Header: header}
}

func (b *bench) manifest(method string, header ...manifest.Field) message.Answer {
	b.t.Helper()
	answer, err := b.Manifest(
		b.t.Context(),
		&message.Query{URL: "http://a.test/f", Request: request(method, header...)},
	)
	b.must(err)
	return answer
}

// read checks the bytes of some chunks, and returns the first error.
func (b *bench) read(m *manifest.Manifest, from, to int64) error {
	for index := from; index < to; index++ {
		chunk := b.Chunk(message.NewTicket(m, index, request("GET")))
		err := chunk.Wait(b.t.Context())
		var got []byte
		for _, s := range chunk.State().Segments {
			got = append(got, s.Data...)
		}
		chunk.Close()
		b.Delivered(m.ChunkID(index))
		if err != nil {
			return err
		}
		if want := b.body[index*testChunk:]; !bytes.Equal(got, want[:min(len(want), testChunk)]) {
			b.t.Errorf("chunk %d has wrong bytes", index)
		}
	}
	return nil
}

func (b *bench) whole() *manifest.Manifest {
	m := b.manifest("GET").Object.Manifest
	b.must(b.read(m, 0, m.Chunks()))
	finished, err := b.Finished(b.t.Context(), &message.Query{URL: m.URL, Request: request("GET")}, m.Version)
	b.must(err)
	return finished
}

func TestOneResponseFillsAllChunksAndARangeRefillsOne(t *testing.T) {
	b := newBench(t, 3*testChunk+5, `"a"`)
	m := b.whole()
	b.wasAsked("GET")
	b.must(b.read(m, 1, 2))
	b.manifest("GET", manifest.Field{Name: "Cache-Control", Value: "no-cache"})
	b.wasAsked("GET", "GET bytes=65536-131071", `GET "a"`)
}

func TestRefillOfOtherBytesIsRefused(t *testing.T) {
	for _, etag := range []string{`"a"`, ""} {
		b := newBench(t, 2*testChunk, etag)
		m := b.whole()
		b.change(func() { b.body = make([]byte, len(b.body)) })
		if err := b.read(m, 1, 2); !errors.Is(err, message.ErrChanged) {
			t.Errorf("with ETag %q: %v", etag, err)
		}
	}
}

func TestBrokenBodyIsResumedThroughABusySpell(t *testing.T) {
	b := newBench(t, 2*testChunk, `"a"`)
	var calls atomic.Int64
	b.before = func(w http.ResponseWriter, _ *http.Request) bool {
		switch calls.Add(1) {
		case 1:
			w.Header().Set("Content-Length", fmt.Sprint(len(b.body)))
			_, _ = w.Write(b.body[:testChunk+100])
		case 2:
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			return false
		}
		return true
	}
	b.whole()
	b.wasAsked("GET", "GET bytes=65636-131071", "GET bytes=65636-131071")
}

func TestOriginWithoutRangesRefillsFromTheStart(t *testing.T) {
	b := newBench(t, 4*testChunk, `"a"`)
	b.before = func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("Range")
		return false
	}
	b.must(b.read(b.whole(), 2, 4))
	b.wasAsked("GET", "GET bytes=131072-196607")
}

func TestRangeIsWidenedAndTrimmedAgainIfItCannotBeStored(t *testing.T) {
	b := newBench(t, 3*testChunk, `"a"`)
	b.header.Set("Cache-Control", "private")
	answer := b.manifest("GET", manifest.Field{Name: "Range", Value: "bytes=70000-70009"})
	defer answer.Response.Body.Close()
	got, err := io.ReadAll(answer.Response.Body)
	if err != nil || !bytes.Equal(got, b.body[70000:70010]) || answer.Reason != httpcache.ByPrivate {
		t.Errorf("got %d bytes, %q and %v", len(got), answer.Reason, err)
	}
	b.wasAsked("GET bytes=65536-131071")
}

func TestAlignedRangeCoversTheWantedOneWithWholeChunks(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		length := 1 + random.Int64N(10*testChunk)
		first, count := random.Int64N(length), random.Int64N(length)
		wanted := []string{fmt.Sprint(first, "-", first+count), fmt.Sprint(first, "-"), fmt.Sprint("-", count+1)}[random.IntN(3)]
		part := httpcache.Range{End: length}
		if aligned := alignedRange("bytes="+wanted, testChunk); aligned != "" {
			part = httpcache.Resolve(httpcache.ParseRange(aligned), length)[0]
		}
		client := manifest.Header{{Name: "Range", Value: "bytes=" + wanted}}
		if !coversChunks(client, part, &manifest.Manifest{Length: length, ChunkSize: testChunk}) {
			t.Fatalf("%s of %d bytes became %v", wanted, length, part)
		}
	}
}

func TestEqualVariantIsOnlyProbed(t *testing.T) {
	b := newBench(t, minDuplicate, `"a"`)
	m := b.whole()
	if other := b.manifest(
		"GET",
		manifest.Field{Name: "Origin", Value: "https://b.test"},
	); other.Object.Version != m.Version {
		t.Error("the variants do not share their chunks")
	}
	b.wasAsked("GET", "GET bytes=0-16383")
}

func TestSmallBodyRidesInsideAndHeadIsKeptUntilAChange(t *testing.T) {
	for _, size := range []int{100, manifest.MaxInline} {
		b := newBench(t, size, `"a"`)
		m := b.manifest("GET").Object.Manifest
		if !m.Finished { // the body lagged its head
			m, _ = b.Finished(t.Context(), &message.Query{URL: m.URL, Request: request("GET")}, m.Version)
		}
		if m != nil && !bytes.Equal(m.Inline, b.body) {
			t.Errorf("%d bytes of %d ride inside", len(m.Inline), size)
		}
	}
	b := newBench(t, 100, `"a"`)
	b.manifest("HEAD")
	b.manifest("HEAD")
	resp, err := b.Exchange(t.Context(), request("DELETE"))
	b.must(err)
	b.must(resp.Body.Close())
	b.manifest("HEAD")
	b.wasAsked("HEAD", "DELETE", "HEAD")
}
