package traffic

import (
	"math/bits"
	"time"

	"github.com/iecdn/iecdn/transport"
)

const (
	// Tiers counts the places where a response can begin.
	Tiers = transport.FromIngress + 1
	// Delays are counted in buckets. The first ends at leastDelay, and each is twice as wide as the one before.
	delayBuckets = 20
	leastDelay   = 128 * time.Microsecond
)

// Figures are sums over some time.
type Figures struct {
	// Requests and Bytes went to clients, by the source of each response's first byte.
	Requests [Tiers]uint64 `json:"requests"`
	Bytes    [Tiers]uint64 `json:"bytes"`
	// Errors counts statuses from 500 up, and Refusals those from 400 to 499.
	Errors   uint64 `json:"errors"`
	Refusals uint64 `json:"refusals,omitzero"`
	// Fetched is the bytes that came from upstream.
	Fetched uint64               `json:"fetched"`
	Delays  [delayBuckets]uint64 `json:"delays"`
	// Ahead is the bytes that an ingress has fetched ahead, and AheadUsed those that a client then asked for.
	Ahead     uint64 `json:"ahead,omitzero"`
	AheadUsed uint64 `json:"ahead_used,omitzero"`
	// Misses are a router's, as a home.
	Misses Misses `json:"misses,omitzero"`
}

// Misses are the bytes that a store has lacked, and those that its sample
// has at half, once, twice and four times its size.
type Misses struct {
	Bytes   uint64    `json:"bytes"`
	Sampled [4]uint64 `json:"sampled"`
}

func (m *Misses) add(other Misses) {
	m.Bytes += other.Bytes
	for point, bytes := range other.Sampled {
		m.Sampled[point] += bytes
	}
}

// Add adds other figures.
func (f *Figures) Add(other *Figures) {
	for tier := range Tiers {
		f.Requests[tier] += other.Requests[tier]
		f.Bytes[tier] += other.Bytes[tier]
	}
	f.Errors += other.Errors
	f.Refusals += other.Refusals
	f.Fetched += other.Fetched
	f.Ahead += other.Ahead
	f.AheadUsed += other.AheadUsed
	f.Misses.add(other.Misses)
	for bucket, count := range other.Delays {
		f.Delays[bucket] += count
	}
}

// Response is one answer to a client.
type Response struct {
	Source transport.Source
	Status int
	Bytes  int64
	Delay  time.Duration
}

func (f *Figures) count(r Response) {
	f.Requests[r.Source]++
	f.Bytes[r.Source] += uint64(r.Bytes)
	if r.Status >= 500 {
		f.Errors++
	}
	if isRefusal(r.Status) {
		f.Refusals++
	}
	f.Delays[min(bits.Len64(uint64(r.Delay/leastDelay)), delayBuckets-1)]++
}

// Sum adds up counts.
func Sum(counts []uint64) (sum uint64) {
	for _, count := range counts {
		sum += count
	}
	return sum
}

// Delay estimates the time within which a share of the responses had ended.
func (f *Figures) Delay(share float64) time.Duration {
	left := share * float64(Sum(f.Delays[:]))
	var from time.Duration
	for bucket, count := range f.Delays {
		to := leastDelay << bucket
		if count > 0 && left <= float64(count) {
			return from + time.Duration(float64(to-from)*left/float64(count))
		}
		left -= float64(count)
		from = to
	}
	return 0
}
