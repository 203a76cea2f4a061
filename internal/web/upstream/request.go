package upstream

import (
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// changes says how our own request differs from the client's.
type changes struct {
	ranges, coding bool
	// conditions: the client's were left out. validators: ours were put in.
	conditions, validators bool
}

// ownRequest returns the headers that fetch a storable response: with no
// condition of the client's, and a range that is aligned to chunks.
func ownRequest(client manifest.Header, stale *catalog.Object, chunkSize int64) (manifest.Header, changes) {
	h := client.Without("If-None-Match", "If-Modified-Since")
	c := changes{conditions: len(h) != len(client)}
	if stale != nil && stale.Policy.HasValidator() {
		h = append(h, httpcache.Validators(stale.Header)...)
		c.validators = true
	}
	if normal := normalCoding(h); !slices.Equal(normal, h) {
		h, c.coding = normal, true
	}
	value, found := client.Joined("Range")
	if aligned := alignedRange(value, chunkSize); found && aligned == "" {
		h = h.Without("Range", "If-Range")
		c.ranges = true
	} else if aligned != value {
		h, c.ranges = h.With("Range", aligned), true
	}
	return h, c
}

// normalCoding normalises Accept-Encoding, unless a signature might cover it.
func normalCoding(h manifest.Header) manifest.Header {
	value, found := h.Joined("Accept-Encoding")
	if normal, ok := httpcache.NormalAcceptEncoding(value); found && ok && normal != value && !h.Has("Authorization") {
		return h.With("Accept-Encoding", normal)
	}
	return h
}

// alignedRange widens a single range to whole chunks. It returns "" if the
// whole object is wanted.
func alignedRange(value string, chunkSize int64) string {
	specs := httpcache.ParseRange(value)
	if len(specs) > 1 {
		return value
	}
	if len(specs) == 0 {
		return ""
	}
	first, last := chunker.Locate(specs[0].First, specs[0].Last+1, chunkSize)
	switch s := specs[0]; {
	case s.First < 0: // the length is not known, so leave room to find a border
		return fmt.Sprintf("bytes=-%d", s.Last+chunkSize-1)
	case s.Last >= 0 && s.Last < 1<<58:
		return httpcache.Range{Start: first * chunkSize, End: (last + 1) * chunkSize}.Header()
	case first > 0:
		return fmt.Sprintf("bytes=%d-", first*chunkSize)
	}
	return ""
}

// mayBePart reports whether a 200 has just the length of the range that was
// asked for, by the client or by us, and so may hold only that part.
func mayBePart(client manifest.Header, length, chunkSize int64) bool {
	value := client.Get("Range")
	for _, s := range append(httpcache.ParseRange(value), httpcache.ParseRange(alignedRange(value, chunkSize))...) {
		if s.Last >= 0 && (s.First < 0 && length == s.Last || s.First >= 0 && length == s.Last-s.First+1) {
			return true
		}
	}
	return false
}

// coversChunks reports whether part holds every chunk that the client's range touches.
func coversChunks(client manifest.Header, part httpcache.Range, m *manifest.Manifest) bool {
	ranges := httpcache.Resolve(httpcache.ParseRange(client.Get("Range")), m.Length)
	if len(ranges) != 1 {
		return false
	}
	first, last := chunker.Locate(ranges[0].Start, ranges[0].End, m.ChunkSize)
	return part.Start <= first*m.ChunkSize && part.End >= min(m.Length, (last+1)*m.ChunkSize)
}

// refusedWith reports whether a status may be the origin's answer to our changes.
func (c changes) refusedWith(status int) bool {
	return c.ranges && (status >= 400 && status <= 501 && status != 404 && status != 410) ||
		(c.validators || c.conditions) && slices.Contains([]int{400, 401, 403, 412, 501}, status) ||
		c.coding && status == 406
}

// undo turns an unshared response to our own request into the response to the
// client's, and reports false if that can't be done.
func (c changes) undo(client *message.Request, resp *message.Response, chunkSize int64) bool {
	if c.conditions && resp.Status/100 == 2 {
		policy := httpcache.PolicyOf(&manifest.Manifest{Header: resp.Header})
		if policy.HasValidator() && httpcache.NotModified(client.Header, &policy) {
			_ = resp.Body.Close()
			*resp = message.Response{
				Status: 304,
				Header: httpcache.NotModifiedHeader(resp.Header),
				Length: manifest.UnknownLength,
				Body:   http.NoBody,
			}
		}
	}
	specs := httpcache.ParseRange(client.Header.Get("Range"))
	if !c.ranges || len(specs) != 1 || resp.Status != 200 && resp.Status != 206 {
		return true
	}
	part, total, ok := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	if resp.Status == 200 && !ok {
		if mayBePart(client.Header, resp.Length, chunkSize) {
			return false
		}
		if specs[0] != (httpcache.Spec{Last: -1}) || resp.Length <= 0 || client.Header.Has("If-Range") ||
			resp.Header.Get("Accept-Ranges") != "bytes" {
			return true // the whole object answers any range
		}
		part = httpcache.Range{End: resp.Length}
		total = resp.Length
		ok = true
	}
	wanted := httpcache.Resolve(specs, total)
	if !ok || len(wanted) != 1 || wanted[0].Start < part.Start || wanted[0].End > part.End ||
		resp.Length >= 0 && resp.Length != part.Length() {
		return false
	}
	resp.Arrived = false
	resp.Status = 206
	resp.Length = wanted[0].Length()
	resp.Header = httpcache.ForOtherBytes(resp.Header).With("Content-Range", wanted[0].ContentRange(total))
	resp.Body = &trimmedBody{resp.Body, wanted[0].Start - part.Start, resp.Length}
	return true
}

// trimmedBody skips some bytes, and then yields exactly so many.
type trimmedBody struct {
	io.ReadCloser
	skip, left int64
}

func (b *trimmedBody) Read(p []byte) (n int, err error) {
	if b.left == 0 {
		return 0, io.EOF
	}
	if b.skip > 0 {
		_, err = io.CopyN(io.Discard, b.ReadCloser, b.skip)
		b.skip = 0
	}
	if err == nil {
		n, err = b.ReadCloser.Read(p[:min(int64(len(p)), b.left)])
	}
	b.left -= int64(n)
	if b.left > 0 && err == io.EOF { //nolint:errorlint // as io.Reader defines it
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
