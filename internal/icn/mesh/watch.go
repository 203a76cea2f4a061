package mesh

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

// Loss holds a face back when it has lost a packet in the last tick, and at least one in lossShare overall.
const lossShare = 500

// watch closes a face that is silent, or that answers but moves no data. It counts its
// own wake-ups, not the clock, so that a node which was itself paused does not blame its neighbours.
func (l *link) watch() {
	bytes := progress{period: l.pingEvery}
	pongs := bytes
	var lost losses
	for tick := 1; env.Sleep(l.face.Context(), bytes.period); tick++ {
		if lost.heldBack(l.face) {
			l.noteHeldBack()
		}
		l.measure(bytes.note(l.face.Received()), tick)
		pongs.note(l.pongs.Load())
		// A lost packet is sent again after about a round trip.
		silentAfter := l.options.DeadAfter + 2*l.delay()
		stuckAfter := max(l.options.DeadAfter, 2*time.Second) + time.Second + 4*l.delay()
		switch {
		case bytes.stalled >= silentAfter:
			l.node.Log.Warn().Str("peer", string(l.peer)).Stringer("for", bytes.stalled).Msg("neighbour is silent")
			l.face.Close()
		case l.overUDP() && pongs.stalled >= stuckAfter:
			l.node.Log.Warn().Str("peer", string(l.peer)).Stringer("for", pongs.stalled).
				Msg("the face moves no data, though small packets pass; the path may drop large ones")
			l.face.Close()
		}
	}
}

// progress follows a counter from one tick to the next.
type progress struct {
	count           uint64
	period, stalled time.Duration
}

func (p *progress) note(count uint64) (growth uint64) {
	growth = count - p.count
	p.count = count
	p.stalled += p.period
	if growth > 0 {
		p.stalled = 0
	}
	return growth
}

// measure smooths the rate of a link over about a second. It has the rate
// announced at most every two seconds, and only if it has changed markedly.
func (l *link) measure(bytes uint64, tick int) {
	ticksPerSecond := int64(time.Second / l.pingEvery)
	rate := l.rate.Add((int64(bytes)*ticksPerSecond - l.rate.Load()) / ticksPerSecond)
	announced := l.announcedRate.Load()
	if tick%int(2*ticksPerSecond) == 0 && max(rate-announced, announced-rate) > max(quietRate, announced/4) {
		l.announcedRate.Store(rate)
		l.routes.invalidate()
	}
}

// losses follows one face from tick to tick.
type losses struct{ sent, lost uint64 }

// heldBack reports whether a face has lost packets that its congestion control takes for congestion.
func (l *losses) heldBack(face transport.Face) bool {
	counter, ok := face.(interface{ Losses() (sent, lost uint64) })
	if !ok {
		return false
	}
	before := *l
	l.sent, l.lost = counter.Losses()
	return l.lost > before.lost && l.lost > 2 && l.lost*lossShare >= l.sent
}

// noteHeldBack has the dialler of a link widen it, whichever end that is.
func (l *link) noteHeldBack() {
	carriesData := slices.Contains(l.routes.view.Load().links[l.peer], l)
	if carriesData && l.delay() > 0 { // on a short link, a window recovers at once
		l.bundle.lossy.Store(true)
		l.outbox.addFrame(transport.FrameHeldBack, nil)
		env.Signal(l.heldBack)
	}
}
