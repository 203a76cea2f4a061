package mesh

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/transport"
)

const (
	// interestTimeout is how long a new stream may take to deliver its interest.
	interestTimeout = 30 * time.Second
	// Workers keep their grown stacks between interests, for this long.
	workerIdle = time.Second
)

// FrameRepack names a copy that an ingress would compress for a router.
const FrameRepack transport.FrameType = 10

// acceptInterests needs no bound of its own: a face bounds its open streams.
func (m *Mesh) acceptInterests(l *link) {
	idle := make(chan func())
	for {
		down, err := l.face.Accept()
		if err != nil {
			return
		}
		job := func() { m.serve(l, down) }
		select {
		case idle <- job:
		default:
			m.tasks.Go(func(ctx context.Context) { work(ctx, job, idle) })
		}
	}
}

func work(ctx context.Context, job func(), next <-chan func()) {
	timer := time.NewTimer(workerIdle)
	defer timer.Stop()
	for {
		job()
		timer.Reset(workerIdle)
		select {
		case job = <-next:
		case <-timer.C:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (m *Mesh) serve(l *link, down transport.Stream) {
	if l.overUDP() {
		down = &spreading{Stream: down, mesh: m, link: l}
	}
	defer down.Close()
	timeout := time.AfterFunc(interestTimeout, down.Abort)
	f, err := down.Receive()
	timeout.Stop()
	if err != nil {
		return
	}
	if f.Type == frameAsk || f.Type == frameProbe || f.Type == frameSpeedTest {
		m.answerAsk(f, down)
		return
	}
	if f.Type == frameStripe {
		l.bundle.counter.deliver(f, down)
		return
	}
	if f.Type == frameCall && m.inside.peers != nil && l.hello.Load().Combined {
		m.inside.peers(l.peer, f.Payload, down)
		return
	}
	m.serving.Add(1)
	defer m.serving.Add(-1)
	in, err := transport.ParseInterest(f.Payload)
	switch {
	case err != nil || f.Type != transport.FrameInterest:
		m.noisy.Warn().Err(err).Uint8("frame", uint8(f.Type)).Msg("malformed interest")
		m.Refuse(down, transport.NackMalformed)
	case m.handler == nil:
		m.Refuse(down, transport.NackNotFound)
	default:
		m.handlerOf(in)(in, down)
	}
}

// Refuse ends an answer with the NACK that err holds, or else NackBroken.
func (m *Mesh) Refuse(down transport.Stream, err error) {
	nack := transport.NackBroken
	errors.As(err, &nack)
	if down.Send(nack.Frame()) == nil {
		m.nacks.WithLabelValues(nack.Error()).Inc()
	}
}

// Answer sends a blob as it arrives, from the segment that holds the first
// byte wanted. Head gives the strategy fields, and a source that counts if it is nearer than the blob's own.
// If the blob fails, reason turns its error into a NACK. Answer returns the
// bytes sent.
func (m *Mesh) Answer(
	in *transport.Interest,
	down transport.Stream,
	b *blob.Blob,
	head transport.Head,
	reason func(error) error,
) int64 {
	ctx := context.Background()
	if !b.State().Ended {
		ctx = down.Context()
	}
	meta, err := b.Head(ctx)
	if err != nil {
		m.Refuse(down, reason(err))
		return 0
	}
	head.Source = max(head.Source, meta.Source)
	head.Transient = meta.Transient
	head.Stamp = meta.Stamp
	head.FirstChunk = meta.FirstChunk
	head.Quota = meta.Claim.Quota
	if !meta.StaleAt.IsZero() {
		head.FreshFor = max(time.Until(meta.StaleAt), 1)
	}
	if !meta.Expires.IsZero() {
		head.Keep = max(time.Until(meta.Expires), 1)
	}
	frames := append(make([]transport.Frame, 0, 4), head.Frame())
	var sent int64
	for seen, done := 0, false; !done; frames = frames[:0] {
		segments, err := b.Next(ctx, seen)
		if err != nil {
			m.Refuse(down, reason(err))
			break
		}
		seen += len(segments)
		for _, s := range segments {
			if !done && (s.End() > in.First || s.Last) {
				frames = append(frames, s.Frame())
				sent += int64(len(s.Data))
				done = s.Last || in.Limit > 0 && s.End() >= in.First+in.Limit
			}
		}
		if done && segments[len(segments)-1].Last {
			_ = b.Wait(ctx) // so that whoever has the whole blob finds it stored
		}
		if down.Send(frames...) != nil {
			break
		}
	}
	return sent
}
