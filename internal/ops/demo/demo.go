// Package demo is the built-in origin: a page, a small image, and files that
// are generated as they are read. It also has visitors for them.
package demo

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	_ "embed"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// LargeSize is the length of /large.bin.
const LargeSize = 64 << 20

//go:embed index.html
var page string

//go:embed logo.svg
var logo string

// Handler serves the demo site.
func Handler() http.Handler {
	mux := http.NewServeMux()
	var sent atomic.Int64
	mux.HandleFunc("GET /sent", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		_, _ = fmt.Fprintln(w, sent.Load())
	})
	serve := func(pattern, kind, identity string, content func() io.ReadSeeker) {
		tag := fmt.Sprintf(`"%.8x"`, sha256.Sum256([]byte(identity)))
		mux.HandleFunc("GET "+pattern, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", kind)
			w.Header().Set("Cache-Control", "public, max-age=3600")
			w.Header().Set("Cache-Tag", "demo")
			w.Header().Set("ETag", tag)
			http.ServeContent(w, r, "", time.Time{}, counted{content(), &sent})
		})
	}
	serve("/{$}", "text/html; charset=utf-8", page, func() io.ReadSeeker { return bytes.NewReader([]byte(page)) })
	serve("/logo.svg", "image/svg+xml", logo, func() io.ReadSeeker { return bytes.NewReader([]byte(logo)) })
	serve("/large.bin", "application/octet-stream", "large",
		func() io.ReadSeeker { return Generated("large", LargeSize) })
	for clip := range clips {
		path := clipPath(clip)
		size := int64(16<<10) << (clip % 9)
		serve(path, "application/octet-stream", path, func() io.ReadSeeker { return Generated(path, size) })
	}
	return mux
}

// counted adds up the body bytes that the origin sends.
type counted struct {
	io.ReadSeeker
	sum *atomic.Int64
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.ReadSeeker.Read(p)
	c.sum.Add(int64(n))
	return n, err
}

// Generated returns bytes that don't compress, depend only on seed, and take no memory.
func Generated(seed string, size int64) *io.SectionReader {
	key := sha256.Sum256([]byte(seed))
	block, err := aes.NewCipher(key[:16])
	if err != nil {
		panic(fmt.Sprint("demo: a 16-byte key was refused: ", err))
	}
	return io.NewSectionReader(keystream{block}, 0, size)
}

type keystream struct{ cipher.Block }

func (k keystream) ReadAt(p []byte, offset int64) (int, error) {
	var counter, skipped [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(k.Block, counter[:])
	stream.XORKeyStream(skipped[:offset%aes.BlockSize], skipped[:offset%aes.BlockSize])
	clear(p)
	stream.XORKeyStream(p, p)
	return len(p), nil
}
