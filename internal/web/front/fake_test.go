package front

import (
	"bytes"
	"context"
	cryptorand "crypto/rand"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const testChunk = manifest.MinChunkSize

// fakeSource is an origin with one body for every URL. It needs no socket, so tests run in virtual time.
type fakeSource struct {
	mu     sync.Mutex
	body   []byte
	header manifest.Header
	delay  time.Duration
	// These make the calls of one kind fail.
	manifestErr, pullErr      error
	queries                   []message.Query
	pulls, exchanges, logouts int
}

func fields(lines ...string) (h manifest.Header) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h = append(h, manifest.Field{Name: name, Value: value})
	}
	return h
}

func (s *fakeSource) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
}

func (s *fakeSource) Manifest(_ context.Context, q *message.Query) (message.Answer, error) {
	time.Sleep(s.delay)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queries = append(s.queries, *q)
	m := &manifest.Manifest{
		URL: q.URL, Status: 200, Header: s.header, RequestTime: time.Now(), ResponseTime: time.Now(),
		Version: manifest.NewVersion(), Length: int64(len(s.body)), ChunkSize: testChunk,
		Selecting: httpcache.Select(q.Request.Header, s.header, nil),
	}
	if m.Length <= manifest.MaxInline {
		m.Inline, m.Finished = s.body, true
	}
	return message.Answer{Object: catalog.NewObject(m), Own: true, OriginStatus: 200}, s.manifestErr
}

func (*fakeSource) Finished(
	_ context.Context, _ manifest.ID, m *manifest.Manifest, _ *message.Request,
) (*manifest.Manifest, error) {
	finished := *m
	finished.Finished = true
	return &finished, nil
}

func (s *fakeSource) Chunks(*manifest.Manifest, *message.Request, bool) Puller { return s }

func (s *fakeSource) Pull(_ context.Context, piece Piece, into *blob.Blob) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pulls++
	if s.pullErr != nil && piece.Index > 0 {
		return s.pullErr
	}
	data := s.body[piece.Index*testChunk:]
	data = data[:min(len(data), testChunk):min(len(data), testChunk)]
	into.Start(blob.Meta{})
	into.Append(blob.Segment{Span: chunker.Span{Size: len(data), Last: true}, Data: data})
	return nil
}

func (s *fakeSource) Exchange(context.Context, string, *message.Request) (*message.Response, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.exchanges++
	body := io.NopCloser(bytes.NewReader(s.body))
	return &message.Response{Status: 200, Header: s.header, Length: int64(len(s.body)), Body: body}, nil
}

func (s *fakeSource) Logout(context.Context, string, message.Caller) {
	s.change(func() { s.logouts++ })
}

// reply is a client's side of one response.
type reply struct {
	*Outcome
	bytes.Buffer
	header manifest.Header
	// pause is how long the client takes for each write.
	pause time.Duration
}

func (r *reply) Head(_ int, _ int64, headers ...manifest.Header) {
	r.header = slices.Concat(headers...)
}
func (*reply) Offer([][]byte) (int, error) { return 0, nil }
func (*reply) Flush() error                { return nil }
func (*reply) Abort()                      {}

func (r *reply) Write(p []byte) (int, error) {
	time.Sleep(r.pause)
	return r.Buffer.Write(p)
}

func (*reply) Switch(*message.Response, manifest.Header) (int64, error) { return 0, nil }

// stage is a gateway before a fake source.
type stage struct {
	*fakeSource
	t          *testing.T
	gateway    *Gateway
	connection message.Connection
}

// play runs a story in virtual time.
func play(t *testing.T, size int, header manifest.Header, story func(s *stage)) {
	synctest.Test(t, func(t *testing.T) {
		s := &stage{t: t, fakeSource: &fakeSource{body: make([]byte, size), header: header}}
		s.connection.Caller = message.NewCaller()
		_, _ = cryptorand.Read(s.body)
		objects := catalog.New(16<<20, nil, nil)
		defer objects.Close()
		s.gateway = New(
			env.New("test", zerolog.Nop(), nil),
			Options{Source: s.fakeSource, Catalog: objects},
			Settings{},
		)
		defer s.gateway.Close()
		story(s)
	})
}

func (s *stage) serve(r *reply, method string, lines ...string) *reply {
	req := &message.Request{
		Method: method, Scheme: "http", Host: "a.test", Target: "/f", Version: "1.1", Header: fields(lines...),
		Peer: netip.MustParseAddr("192.0.2.1"), Connection: &s.connection,
	}
	r.Outcome = s.gateway.Serve(s.t.Context(), req, r)
	return r
}

func (s *stage) get(lines ...string) *reply { return s.serve(new(reply), "GET", lines...) }

func equal[T comparable](s *stage, what string, got, want T) {
	s.t.Helper()
	if got != want {
		s.t.Errorf("%s: got %.200v, want %.200v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}
