// Package traffic counts one node's requests and bytes for each of its sites,
// since the start and over the last hour. A client's text never names a site.
package traffic

import (
	"cmp"
	"hash/crc32"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/fair"
)

// Label names a configured site.
type Label string

// Other stands for all hosts that belong to no site.
const Other Label = "(other)"

const minutesKept = 60

// Meter counts for one site.
type Meter struct {
	began time.Time
	// Tenant is the same at every node that has the site.
	Tenant fair.Tenant

	mu      sync.Mutex
	total   Figures
	delay   time.Duration
	minutes []Figures // nil until there is traffic
	minute  int
	seconds [recentSeconds]second
}

func newMeter(label Label) *Meter {
	return &Meter{began: time.Now(), Tenant: fair.Tenant(crc32.ChecksumIEEE([]byte(label)))}
}

// current returns the figures of this minute. The caller holds m.mu.
func (m *Meter) current() *Figures {
	if m.minutes == nil {
		m.minutes = make([]Figures, minutesKept)
	}
	now := int(time.Since(m.began) / time.Minute)
	for m.minute = max(m.minute, now-minutesKept); m.minute < now; m.minute++ {
		m.minutes[(m.minute+1)%minutesKept] = Figures{}
	}
	return &m.minutes[now%minutesKept]
}

// Answered counts a response.
func (m *Meter) Answered(r Response) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total.count(r)
	m.delay += r.Delay
	m.current().count(r)
	m.countRecent(r.Status)
}

// Fetched counts bytes from upstream.
func (m *Meter) Fetched(bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total.Fetched += uint64(bytes)
	m.current().Fetched += uint64(bytes)
}

// FetchedAhead counts bytes that were fetched ahead, and bytes of those that were used.
func (m *Meter) FetchedAhead(fetched, used int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.current().Ahead += uint64(fetched)
	m.current().AheadUsed += uint64(used)
}

// Missed counts a router's misses.
func (m *Meter) Missed(misses Misses) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.current().Misses.add(misses)
}

func (m *Meter) lastHour() (hour Figures) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.minutes != nil {
		m.current()
	}
	for i := range m.minutes {
		hour.Add(&m.minutes[i])
	}
	return hour
}

// Meters holds a node's meters. It is safe for concurrent use.
type Meters struct {
	sites atomic.Pointer[sites]
	// Costs are those of the URLs that were fetched from upstream.
	Costs Costs
}

type sites struct {
	find   func(host string) Label
	meters map[Label]*Meter
}

// NewMeters returns a book without sites.
func NewMeters() *Meters {
	b := new(Meters)
	other := map[Label]*Meter{Other: newMeter(Other)}
	b.sites.Store(&sites{find: func(string) Label { return Other }, meters: other})
	return b
}

// SetSites replaces the sites. Those that stay keep their figures. Find returns one of the labels, or Other.
func (b *Meters) SetSites(labels []Label, find func(host string) Label) {
	old := b.sites.Load().meters
	next := &sites{find: find, meters: map[Label]*Meter{Other: old[Other]}}
	for _, label := range labels {
		next.meters[label] = cmp.Or(old[label], newMeter(label))
	}
	b.sites.Store(next)
}

// Of returns the meter of a host's site.
func (b *Meters) Of(host string) *Meter {
	s := b.sites.Load()
	return s.meters[s.find(host)]
}

// LastHour returns the figures of the sites that had any traffic.
func (b *Meters) LastHour() map[Label]Figures {
	hours := make(map[Label]Figures)
	for label, meter := range b.sites.Load().meters {
		if hour := meter.lastHour(); hour != (Figures{}) {
			hours[label] = hour
		}
	}
	return hours
}
