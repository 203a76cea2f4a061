package front

import (
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// Shorter text gains nothing.
	minCompressed = 256
	// maxEncoders bounds the responses that are being compressed, each with about 1 MiB. Others go as they are.
	maxEncoders = 128
	zstdWindow  = 256 << 10
)

type encoder interface {
	io.WriteCloser
	Flush() error
	Reset(io.Writer)
}

// encoders are those of one gateway.
type encoders struct {
	gzip, zstd sync.Pool
	inUse      atomic.Int64
}

// take returns an encoder and its way back, or nil.
func (e *encoders) take(coding string) (encoder, *sync.Pool) {
	if e.inUse.Add(1) > maxEncoders {
		e.inUse.Add(-1)
		return nil, nil
	}
	pool := &e.gzip
	if coding == "zstd" {
		pool = &e.zstd
	}
	if used, ok := pool.Get().(encoder); ok {
		return used, pool
	}
	if coding == "gzip" {
		return gzip.NewWriter(nil), pool
	}
	options := []zstd.EOption{zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow)}
	made, _ := zstd.NewWriter(nil, options...) // those are valid
	return made, pool
}

// compressor compresses text that the origin left plain, on its way to one client.
type compressor struct {
	Responder
	req      *message.Request
	encoders *encoders
	encoder  encoder
	pool     *sync.Pool
	// live bodies have no length, and each part of them goes out at once.
	live bool
}

// compressible leaves out what is for one client: its size could betray a secret in it.
func compressible(h manifest.Header) bool {
	kind, _, _ := strings.Cut(strings.ToLower(h.Get("Content-Type")), ";")
	endings := []string{"json", "xml", "javascript", "wasm", "mpegurl"}
	text := strings.HasPrefix(kind, "text/") && kind != "text/event-stream" ||
		slices.ContainsFunc(endings, func(ending string) bool { return strings.HasSuffix(kind, ending) })
	control, _ := h.Joined("Cache-Control")
	directives := httpcache.ResponseDirectives(h)
	forbidden := directives.Private || directives.NoStore || strings.Contains(strings.ToLower(control), "no-transform")
	return text && !forbidden && !h.Has("Content-Encoding")
}

func (c *compressor) coding() string {
	asked, _ := c.req.Header.Joined("Accept-Encoding")
	accepted, _ := httpcache.NormalAcceptEncoding(asked)
	for _, coding := range []string{"zstd", "gzip"} {
		if asked != "" && strings.Contains(accepted, coding) {
			return coding
		}
	}
	return ""
}

func (c *compressor) Head(status int, length int64, headers ...manifest.Header) {
	h := slices.Concat(headers...)
	if status == 304 && c.req.Header.Get("If-None-Match") == "W/"+h.Get("ETag") { // the client has it compressed
		h = append(h.With("ETag", "W/"+h.Get("ETag")), manifest.Field{Name: "Vary", Value: "Accept-Encoding"})
	}
	if status != 200 || length >= 0 && length < minCompressed || !compressible(h) {
		c.Responder.Head(status, length, h)
		return
	}
	h = append(h, manifest.Field{Name: "Vary", Value: "Accept-Encoding"})
	coding := c.coding()
	if coding != "" && c.req.Method != "HEAD" {
		c.encoder, c.pool = c.encoders.take(coding)
	}
	if c.encoder == nil {
		c.Responder.Head(status, length, h)
		return
	}
	c.encoder.Reset(c.Responder)
	c.live = length < 0
	h = httpcache.ForOtherBytes(h).Without("Accept-Ranges", "Repr-Digest", "Digest").With("Content-Encoding", coding)
	if tag := h.Get("ETag"); strings.HasPrefix(tag, `"`) {
		h = h.With("ETag", "W/"+tag)
	}
	c.Responder.Head(status, manifest.UnknownLength, h)
}

func (c *compressor) Offer(parts [][]byte) (int, error) {
	if c.encoder != nil {
		return 0, nil
	}
	return c.Responder.Offer(parts)
}

func (c *compressor) Write(p []byte) (int, error) {
	if c.encoder == nil {
		return c.Responder.Write(p)
	}
	n, err := c.encoder.Write(p)
	if err == nil && c.live {
		err = c.encoder.Flush()
	}
	return n, err
}

// finish ends the compressed stream, unless the response has failed with err.
func (c *compressor) finish(err error) error {
	if c.encoder == nil {
		return err
	}
	if err == nil {
		err = c.encoder.Close()
	}
	c.encoder.Reset(io.Discard)
	c.pool.Put(c.encoder)
	c.encoders.inUse.Add(-1)
	c.encoder = nil
	return err
}
