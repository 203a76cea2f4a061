package mesh

import (
	"context"
	"slices"

	"github.com/iecdn/iecdn/transport"
)

const (
	// widerBy is how many connections a QUIC link adds when loss holds it back.
	widerBy = 15
	// It is held back when it loses so many packets a tick, and at least one in lossShare.
	leastLost = 1
	lossShare = 500
)

// lossCounter is a face that can tell how many of its packets were lost.
type lossCounter interface {
	Losses() (sent, lost uint64)
}

// losses follows one face from tick to tick.
type losses struct{ sent, lost uint64 }

// heldBack reports whether a face has lost packets that its congestion control takes for congestion.
func (l *losses) heldBack(face transport.Face) bool {
	counter, ok := face.(lossCounter)
	if !ok {
		return false
	}
	before := *l
	l.sent, l.lost = counter.Losses()
	return l.lost >= before.lost+leastLost && l.lost > 2 && l.lost*lossShare >= l.sent
}

// noteHeldBack has the dialler of a link widen it, whichever end that is.
func (m *Mesh) noteHeldBack(l *link) {
	carriesData := slices.Contains(m.view.Load().links[l.peer], l)
	m.mu.Lock()
	defer m.mu.Unlock()
	if carriesData && l.meter.Delay() > 0 { // on a short link, a window recovers at once
		l.heldBack = true
		l.bundle.lossy.Store(true)
		l.wake()
		signal(l.held)
	}
}

// addConnections adds connections beside a face, once, and for as long as that lives.
func (m *Mesh) addConnections(ctx context.Context, beside *link, n Neighbour) {
	if beside.widened || n.Connections > 1 && !n.strict {
		return
	}
	beside.widened = true
	m.node.Log.Info().Str("peer", string(beside.peer)).Msg("loss holds the QUIC link back; adding connections")
	n.strict = true
	for range widerBy {
		m.tasks.Go(func(context.Context) {
			added, err := m.connect(ctx, n)
			if err != nil {
				return
			}
			select {
			case <-added.face.Context().Done():
			case <-beside.face.Context().Done():
			case <-beside.retiring:
			case <-ctx.Done():
			}
			m.phaseOut(added)
		})
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
