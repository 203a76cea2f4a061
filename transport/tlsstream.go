package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
)

type tlsStream struct {
	face        *tlsFace
	id          uint64
	writable    chan struct{}
	unannounced bool // touched only by the sender
	life        halt.Context

	mu       sync.Mutex
	readable sync.Cond
	queue    []Frame
	// first is where the queue starts out: room for a head and a segment.
	first    [2]Frame
	window   int // what the peer may still send
	consumed int // received and read, but not yet granted again
	credit   int // what this side may still send
	err      error
}

func newTLSStream(face *tlsFace, id uint64) *tlsStream {
	s := &tlsStream{face: face, id: id, window: streamWindow, credit: streamWindow}
	s.readable.L = &s.mu
	s.queue = s.first[:0]
	return s
}

func (s *tlsStream) Send(frames ...Frame) error {
	for len(frames) > 0 {
		// A batch is small enough for other streams to take their turns.
		n, cost := 0, 0
		for ; n < len(frames) && cost < s.face.sender.turnSize(); n++ {
			if err := checkFrameLength(len(frames[n].Payload)); err != nil {
				return err
			}
			cost += frameCost + len(frames[n].Payload)
		}
		if err := s.spend(cost); err != nil {
			return err
		}
		if err := s.face.sender.send(s.id, s.unannounced, frames[:n]); err != nil {
			return err
		}
		frames = frames[n:]
		if s.unannounced {
			s.unannounced = false
			if s.ended() { // the peer may have seen the abort before the stream
				s.face.notice(s.id, muxAbort, nil)
			}
		}
	}
	return nil
}

func (s *tlsStream) ended() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err != nil
}

func (s *tlsStream) spend(cost int) error {
	s.mu.Lock()
	for s.err == nil && s.credit < cost {
		if s.writable == nil {
			s.writable = make(chan struct{}, 1)
		}
		s.mu.Unlock()
		select {
		case <-s.writable:
		case <-time.After(sendTimeout):
			s.Abort()
		}
		s.mu.Lock()
	}
	defer s.mu.Unlock()
	s.credit -= cost
	if errors.Is(s.err, io.EOF) {
		return ErrAborted
	}
	return s.err
}

func (s *tlsStream) grant(credit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.credit = min(s.credit+credit, streamWindow)
	signal(s.writable)
}

// deliver queues a frame, and reports false if the peer overran its window.
func (s *tlsStream) deliver(f Frame) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.window -= frameCost + len(f.Payload)
	if s.window < 0 || s.err != nil {
		f.Buffer.Release()
		return s.window >= 0
	}
	s.queue = append(s.queue, f)
	s.readable.Broadcast()
	return true
}

func (s *tlsStream) Receive() (Frame, error) {
	s.mu.Lock()
	for len(s.queue) == 0 && s.err == nil {
		s.readable.Wait()
	}
	if len(s.queue) == 0 {
		defer s.mu.Unlock()
		return Frame{}, s.err
	}
	f := s.queue[0]
	s.queue[0], s.queue = Frame{}, s.queue[1:]
	if cap(s.queue) == 0 {
		clear(s.first[:])
		s.queue = s.first[:0]
	}
	granted := 0
	s.consumed += frameCost + len(f.Payload)
	if s.consumed >= streamWindow/4 && s.err == nil {
		granted, s.consumed = s.consumed, 0
		s.window += granted
	}
	s.mu.Unlock()
	if granted > 0 {
		s.face.notice(s.id, muxCredit, binary.BigEndian.AppendUint32(nil, uint32(granted)))
	}
	return f, nil
}

// end wakes both directions. Frames that arrived stay readable unless dropped.
func (s *tlsStream) end(err error, drop bool) {
	s.mu.Lock()
	if s.err == nil || drop {
		s.err = err
	}
	if drop {
		for _, f := range s.queue {
			f.Buffer.Release()
		}
		s.queue = nil
	}
	s.readable.Broadcast()
	signal(s.writable)
	s.mu.Unlock()
	s.life.Cancel()
}

func (s *tlsStream) finish(how FrameType) {
	s.end(ErrAborted, true)
	if s.face.remove(s.id) {
		s.face.notice(s.id, how, nil)
	}
}

func (s *tlsStream) Close() { s.finish(muxClose) }
func (s *tlsStream) Abort() { s.finish(muxAbort) }

func (s *tlsStream) Context() context.Context { return &s.life }
