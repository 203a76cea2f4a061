package strategy

import (
	"maps"
	"time"

	"github.com/iecdn/iecdn/transport"
)

const (
	// baseEvery is how often the best times of a replica are forgotten.
	baseEvery = time.Minute
	maxStates = 4096
)

// Pull is how a pull went. The zero value tells nothing.
type Pull struct {
	// First and Last are the times to its first and its last byte.
	First, Last time.Duration
	Bytes       int64
}

// stateTable is ERS's node state table.
type stateTable map[transport.NodeName]*state

type state struct {
	outstanding int
	queueing    time.Duration
	// base is the least round trip since the time reset, and pace the least time for each byte.
	base, reset time.Duration
	pace        float64
}

func (t stateTable) of(node transport.NodeName, now time.Duration) *state {
	s := t[node]
	if s == nil {
		if len(t) >= maxStates {
			maps.DeleteFunc(t, func(_ transport.NodeName, s *state) bool { return s.outstanding == 0 })
		}
		s = &state{reset: now}
		t[node] = s
	}
	if now-s.reset >= baseEvery {
		*s = state{outstanding: s.outstanding, reset: now}
	}
	return s
}

// end samples the first and the last byte, as the paper does. Chunks differ in
// size, so the time between the two is compared for each byte.
func (s *state) end(p Pull) {
	s.outstanding = max(0, s.outstanding-1)
	if p.First <= 0 {
		return
	}
	pace := float64(p.Last-p.First) / float64(max(1, p.Bytes))
	if s.base == 0 {
		s.base, s.pace = p.First, pace
	}
	s.base = min(s.base, p.First)
	s.pace = min(s.pace, pace)
	s.queueing = p.First - s.base + time.Duration((pace-s.pace)*float64(p.Bytes))
}
