package mesh

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

const (
	// interestTimeout is how long a new stream may take to deliver its interest.
	interestTimeout = 30 * time.Second
	// Workers keep their grown stacks between interests, for this long.
	workerIdle = time.Second
)

// workers runs each job on a goroutine that is idle, or else on a new one.
type workers chan func()

func (w workers) run(tasks *env.Tasks, job func()) {
	select {
	case w <- job:
	default:
		tasks.Go(func(ctx context.Context) { w.work(ctx, job) })
	}
}

func (w workers) work(ctx context.Context, job func()) {
	timer := time.NewTimer(workerIdle)
	defer timer.Stop()
	for {
		job()
		timer.Reset(workerIdle)
		select {
		case job = <-w:
		case <-timer.C:
			return
		case <-ctx.Done():
			return
		}
	}
}

// server takes the streams that neighbours open, and gives each to the part that its first frame is for.
type server struct {
	*local
	reports *Reports
	peers   *Peers
	// handler and egress are set before the first link.
	handler, egress Handler
	serving         atomic.Int64
	nacks           *prometheus.CounterVec
}

func newServer(l *local, reports *Reports, peers *Peers) *server {
	s := &server{local: l, reports: reports, peers: peers}
	s.nacks = l.node.Counter("nacks_sent_total", "Interests refused, by reason.", "reason")
	serving := func() float64 { return float64(s.serving.Load()) }
	l.node.Gauge("interests_in_progress", "Interests being answered.", nil, serving)
	return s
}

// acceptStreams needs no bound of its own: a face bounds its open streams.
func (s *server) acceptStreams(l *link) {
	idle := make(workers)
	for {
		down, err := l.face.Accept()
		if err != nil {
			return
		}
		idle.run(s.tasks, func() { s.serve(l, down) })
	}
}

func (s *server) serve(l *link, down transport.Stream) {
	if l.overUDP() {
		down = &stripeWriter{Stream: down, link: l}
	}
	defer down.Close()
	timeout := time.AfterFunc(interestTimeout, down.Abort)
	f, err := down.Receive()
	timeout.Stop()
	switch {
	case err != nil:
	case f.Type == frameAsk || f.Type == frameProbe || f.Type == frameSpeedTest:
		s.reports.answer(f, down)
	case f.Type == frameStripe:
		l.bundle.deliver(f, down)
	case f.Type == frameCall && s.peers.Answer != nil && l.hello.Load().Combined:
		s.peers.Answer(l.peer, f.Payload, down)
	default:
		s.serveInterest(f, down)
	}
}

func (s *server) serveInterest(f transport.Frame, down transport.Stream) {
	s.serving.Add(1)
	defer s.serving.Add(-1)
	in, err := transport.ParseInterest(f.Payload)
	switch {
	case err != nil || f.Type != transport.FrameInterest:
		s.noisy.Warn().Err(err).Uint8("frame", uint8(f.Type)).Msg("malformed interest")
		s.refuse(down, transport.NackMalformed)
	case s.handler == nil:
		s.refuse(down, transport.NackNotFound)
	case s.options.Combined && in.Dest == s.egressName && (in.Via.Home != "" || in.Kind == transport.KindExchange):
		s.egress(in, down) // it has passed its home, or needs none
	default:
		s.handler(in, down)
	}
}

func (s *server) refuse(down transport.Stream, err error) {
	nack := transport.NackBroken
	errors.As(err, &nack)
	if down.Send(nack.Frame()) == nil {
		s.nacks.WithLabelValues(nack.Error()).Inc()
	}
}

// awaitIdle returns once no interest is being answered, or ctx has ended.
func (s *server) awaitIdle(ctx context.Context) {
	// Several quiet looks in a row give the news of a drain time to spread.
	for quiet := 0; quiet < 5 && env.Sleep(ctx, 50*time.Millisecond); quiet++ {
		if s.serving.Load() > 0 {
			quiet = -1
		}
	}
}

// Answer sends a blob as it arrives, from the segment that holds the first
// byte wanted. Head gives the strategy fields, and a source that counts if it is nearer than the blob's own.
// If the blob fails, reason turns its error into a NACK. Answer returns the
// bytes sent.
func (m *Mesh) Answer(
	in *transport.Interest, down transport.Stream, b *blob.Blob, head transport.Head, reason func(error) error,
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
