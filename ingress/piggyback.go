package ingress

import (
	"sync"
	"time"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A first chunk that no response takes within behindWait is given up.
	behindWait = time.Second
	// maxBehind bounds the chunks that wait so. Others are asked for again.
	maxBehind = 256
)

// piggybacks holds the streams on which a first chunk follows its manifest, until a pull takes them.
type piggybacks struct {
	mu      sync.Mutex
	waiting map[manifest.ID]*following
}

type following struct {
	up    transport.Stream
	timer *time.Timer
}

// hold takes over a stream.
func (b *piggybacks) hold(id manifest.ID, up transport.Stream) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) >= maxBehind || b.waiting[id] != nil {
		up.Abort()
		return
	}
	if b.waiting == nil {
		b.waiting = make(map[manifest.ID]*following)
	}
	b.waiting[id] = &following{up, time.AfterFunc(behindWait, func() { b.drop(id) })}
}

// take returns the stream of a chunk, or nil.
func (b *piggybacks) take(id manifest.ID) transport.Stream {
	b.mu.Lock()
	defer b.mu.Unlock()
	held := b.waiting[id]
	if held == nil {
		return nil
	}
	delete(b.waiting, id)
	held.timer.Stop()
	return held.up
}

func (b *piggybacks) drop(id manifest.ID) {
	if up := b.take(id); up != nil {
		up.Abort()
	}
}

func (b *piggybacks) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, held := range b.waiting {
		held.timer.Stop()
		held.up.Abort()
	}
	clear(b.waiting)
}
