package traffic

import (
	"cmp"
	"slices"
	"time"
)

const (
	// Errors are watched over so many seconds, and count only from leastErrors on.
	recentSeconds = 8
	leastErrors   = 5
	// They have jumped when their share is twice the usual one, and jumpBy above it.
	jumpBy = 0.2
	// A site's usual share of 4xx is known after so many requests.
	leastUsual = 20
)

// second counts the responses of one.
type second struct {
	number                     int
	requests, refusals, errors uint64
}

// isRefusal leaves out 499, which stands for a client that has left.
func isRefusal(status int) bool { return status >= 400 && status < 499 }

// countRecent counts a response in its second. The caller holds m.mu.
func (m *Meter) countRecent(status int) {
	number := int(time.Since(m.began) / time.Second)
	now := &m.seconds[number%recentSeconds]
	if now.number != number {
		*now = second{number: number}
	}
	now.requests++
	if isRefusal(status) {
		now.refusals++
	}
	if status >= 500 {
		now.errors++
	}
}

func (m *Meter) recent() (sum second) {
	m.mu.Lock()
	defer m.mu.Unlock()
	number := int(time.Since(m.began) / time.Second)
	for _, s := range m.seconds {
		if number-s.number < recentSeconds {
			sum.requests += s.requests
			sum.refusals += s.refusals
			sum.errors += s.errors
		}
	}
	return sum
}

// Jump is a class of statuses that a site has lately had far more often than it should.
type Jump struct {
	Site    Label
	Class   int
	Percent uint64
}

// Jumps compares each site's last seconds with its hour. No share of 5xx counts as usual.
func (b *Meters) Jumps() (jumps []Jump) {
	for label, meter := range b.sites.Load().meters {
		now := meter.recent()
		if now.errors >= leastErrors && jumped(now.errors, now.requests, 0) {
			jumps = append(jumps, Jump{label, 5, 100 * now.errors / now.requests})
		}
		if now.refusals < leastErrors {
			continue
		}
		hour := meter.lastHour()
		earlier := Sum(hour.Requests[:]) - now.requests
		usual := float64(hour.Refusals-now.refusals) / float64(max(earlier, 1))
		if earlier >= leastUsual && jumped(now.refusals, now.requests, usual) {
			jumps = append(jumps, Jump{label, 4, 100 * now.refusals / now.requests})
		}
	}
	slices.SortStableFunc(jumps, func(a, b Jump) int { return cmp.Compare(a.Site, b.Site) })
	return jumps
}

func jumped(count, of uint64, usual float64) bool {
	return float64(count)/float64(of) >= max(2*usual, usual+jumpBy)
}

// Minute is the requests, the errors, and the bytes sent and fetched in one.
type Minute [4]uint64

// The figures of a Minute.
const (
	Requests = iota
	Errors
	Sent
	Fetched
)

// Minutes returns the last hour of all sites together, the latest minute first.
func (b *Meters) Minutes() []Minute {
	sums := make([]Minute, minutesKept)
	for _, meter := range b.sites.Load().meters {
		meter.addMinutes(sums)
	}
	for len(sums) > 0 && sums[len(sums)-1] == (Minute{}) {
		sums = sums[:len(sums)-1]
	}
	return sums
}

func (m *Meter) addMinutes(sums []Minute) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.minutes == nil {
		return
	}
	m.current()
	for ago := range sums {
		f := &m.minutes[(m.minute+minutesKept-ago)%minutesKept]
		sums[ago].Add(Minute{Requests: Sum(f.Requests[:]), Errors: f.Errors, Sent: Sum(f.Bytes[:]), Fetched: f.Fetched})
	}
}

// Add adds another's figures.
func (m *Minute) Add(other Minute) {
	for figure := range m {
		m[figure] += other[figure]
	}
}
