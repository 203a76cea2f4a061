package mesh

import (
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

func (m *Mesh) offer() routing.Offer {
	keys := routing.HoldsNoFormerKeys
	if m.formerKeys.Load() {
		keys = routing.MayHoldFormerKeys
	}
	return routing.Offer{
		Keys:     keys,
		Version:  routing.Version,
		Storage:  m.storage.Load(),
		Pool:     m.options.Pool,
		Since:    m.since,
		Combined: m.options.Combined,
		Beyond:   time.Duration(m.beyond.Load()),
	}
}

// SetBeyond announces an egress's round trip to its origins, if that has
// doubled or halved. Homes depend on it, so it must seldom change.
func (m *Mesh) SetBeyond(delay time.Duration) {
	const least = 10 * time.Millisecond
	announced := max(time.Duration(m.beyond.Load()), least)
	if delay > 2*announced || max(delay, least) < announced/2 {
		m.beyond.Store(int64(delay))
		m.touch()
	}
}

// SetWarm announces that this router holds something.
func (m *Mesh) SetWarm() {
	if !m.warm.Load() && !m.warm.Swap(true) {
		m.touch()
	}
}

// IsElder reports whether a router held anything before this node joined.
func (m *Mesh) IsElder(router transport.NodeName) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.elders[router]
}

// SetStorage announces what a router can now store.
func (m *Mesh) SetStorage(bytes int64) {
	if m.storage.Swap(bytes) != bytes {
		m.touch()
	}
}

// HasElders reports whether any router did.
func (m *Mesh) HasElders() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.elders) > 0
}
