package mesh

import (
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

func (m *Mesh) offer() routing.Offer {
	return routing.Offer{
		Version: routing.Version, Storage: m.options.Storage, Pool: m.options.Pool,
		Beyond: time.Duration(m.beyond.Load()),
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
