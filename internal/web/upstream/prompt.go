package upstream

import (
	"bytes"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A body may lag its headers for inlineWait and still ride inside the first manifest.
	// A larger one, of up to maxPrompt, gets a finished manifest if it comes within promptWait.
	inlineWait = 10 * time.Millisecond
	promptWait = 5 * time.Millisecond
	maxPrompt  = 512 << 10
	// A busy node may get to a read only after its time. The read then still takes what has arrived.
	leastWait = 100 * time.Microsecond
)

// finishPromptly finishes a new object whose whole body has as good as arrived. That needs no fill, and
// spares all nodes a second interest. It returns the body if that has become a chunk. If the object stays
// unfinished, the response's body reads as if it were untouched.
func (a *asking) finishPromptly(o *catalog.Object, resp *message.Response) (whole *buffer.Buffer) {
	switch {
	case o.Length == 0:
		whole = a.node.Buffers.Get(0)
	case o.Length == manifest.UnknownLength:
		whole = peekAt(resp, a.node.Buffers)
	case o.Length <= manifest.MaxInline:
		whole = gather(resp, a.node.Buffers, inlineWait)
	case o.Length <= min(o.ChunkSize, maxPrompt) && resp.Status == 200:
		whole = gather(resp, a.node.Buffers, promptWait)
	}
	if whole == nil {
		return nil
	}
	_ = resp.Body.Close()
	o.Length, o.Finished = int64(len(whole.B)), true
	if o.Length <= manifest.MaxInline {
		o.Inline = whole.B
		o.Borrow(whole)
		return nil
	}
	o.ListChunks()
	o.Digests = []manifest.Digest{digestOf(o.Manifest, whole.B)}
	a.keepOnlyChunk(o, whole.B)
	return whole
}

func (a *asking) keepOnlyChunk(o *catalog.Object, content []byte) {
	id, b := o.ChunkID(0), blob.New()
	defer b.Release()
	b.Start(blob.Meta{Claim: eviction.Claim{Quota: o.Rules.Quota}})
	b.FinishWith(content, a.Pack(id, !o.Header.Has("Content-Encoding")))
	a.keep(id, b)
}

// gather returns a body of known length, or nil if it does not come within the wait.
func gather(resp *message.Response, buffers *buffer.Pool, wait time.Duration) *buffer.Buffer {
	if !resp.Arrived && resp.Hurried == nil {
		return nil
	}
	room := buffers.Get(int(resp.Length))
	began := time.Now()
	var filled int
	var err error
	for passed := time.Duration(0); filled < len(room.B) && err == nil && passed < 2*wait; passed = time.Since(began) {
		if resp.Hurried != nil {
			resp.Hurried.Hurry(began.Add(max(wait, passed+leastWait)))
		}
		var n int
		n, err = resp.Body.Read(room.B[filled:])
		filled += n
	}
	if filled == len(room.B) {
		return room
	}
	defer room.Release()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	rest := &peekedBody{
		ReadCloser: resp.Body,
		ended:      make(chan struct{}),
		start:      bytes.Clone(room.B[:filled]),
		err:        err,
	}
	close(rest.ended)
	resp.Body = rest
	return nil
}

// peekedBody reads the start of a body in the background, to see whether all of it
// is there already. Afterwards it reads like the untouched body.
type peekedBody struct {
	io.ReadCloser
	ended chan struct{}

	mu      sync.Mutex
	start   []byte
	err     error
	stopped bool
}

// peekAt returns a body of unknown length, or nil if that is too large or too late to ride inside a manifest.
// Its chunked coding would not survive a hurried read.
func peekAt(resp *message.Response, buffers *buffer.Pool) *buffer.Buffer {
	b := &peekedBody{ReadCloser: resp.Body, ended: make(chan struct{})}
	resp.Body = b
	room := buffers.Get(manifest.MaxInline + 1)
	go b.run(room.B) // ends at the latest when the body is closed
	select {
	case <-b.ended:
	case <-time.After(inlineWait):
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stopped = true
	if !errors.Is(b.err, io.EOF) || len(b.start) > manifest.MaxInline {
		return nil
	}
	defer room.Release()
	whole := buffers.Get(len(b.start))
	copy(whole.B, b.start)
	return whole
}

func (b *peekedBody) run(room []byte) {
	defer close(b.ended)
	for more := true; more; {
		n, err := b.ReadCloser.Read(room)
		b.mu.Lock()
		if len(b.start) == 0 {
			b.start = room[:n]
		} else {
			b.start = b.start[:len(b.start)+n]
		}
		b.err, room = err, room[n:]
		more = err == nil && len(room) > 0 && !b.stopped
		b.mu.Unlock()
	}
}

func (b *peekedBody) Read(p []byte) (int, error) {
	if n := b.take(p); n > 0 {
		return n, nil
	}
	<-b.ended
	if n := b.take(p); n > 0 {
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.ReadCloser.Read(p)
}

func (b *peekedBody) take(p []byte) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := copy(p, b.start)
	b.start = b.start[n:]
	return n
}
