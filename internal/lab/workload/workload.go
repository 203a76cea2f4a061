// Package workload makes streams of requests: generated, or read from a log.
package workload

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
)

// Request is one client asking for one object.
type Request struct {
	At     time.Duration
	Client uint64
	Object uint64
	Size   int64
	// First and Length are the bytes that it asks for. Without a length, that is all of them.
	First, Length int64
}

// Workload is safe for concurrent use.
type Workload interface {
	// Requests yields them in order of time. The same seed gives the same ones.
	Requests(seed uint64) iter.Seq[Request]
	Len() int
}

const (
	// MaxObjects bounds a generated catalogue.
	MaxObjects = 100_000_000
	// MaxSize caps an object, since a Pareto tail has no end.
	MaxSize = 64 * units.GiB
	// surgeObjects is how many new objects a surge is for.
	surgeObjects = 10
)

// Zipf is independent requests with Poisson arrivals.
type Zipf struct {
	Objects, Count int
	Skew           float64
	// Rate is in requests a second.
	Rate float64
	// Size is that of every object or, with a Pareto shape, of the smallest.
	Size   units.Size
	Pareto float64
	// Surge, if above 1, multiplies the rate from 70% to 80% of the requests.
	// The additional ones are for a few objects that nobody has asked for before.
	Surge float64
	// Churn is the share of the requests that are for a new object, which takes over the rank that was drawn.
	Churn float64
}

// Validate names the first value that is out of range.
func (z Zipf) Validate() error {
	switch {
	case z.Objects < 1 || z.Objects > MaxObjects:
		return fmt.Errorf("objects must be from 1 to %d", MaxObjects)
	case z.Count < 1:
		return errors.New("requests must be at least 1")
	case !(z.Skew >= 0 && z.Skew <= 10):
		return errors.New("zipf must be from 0 to 10")
	case !(z.Rate > 0 && z.Rate <= 1e9 && float64(z.Count)/z.Rate < 1e9):
		return errors.New("rate must be above 0, and fit the requests into 30 years")
	case z.Size < 1 || z.Size > MaxSize:
		return fmt.Errorf("size must be from 1 byte to %s", MaxSize)
	case z.Pareto != 0 && !(z.Pareto > 0.5):
		return errors.New("pareto must be above 0.5, or 0 for one size")
	case !(z.Churn >= 0 && z.Churn <= 1):
		return errors.New("churn must be from 0 to 1")
	case !(z.Surge >= 0 && z.Surge <= 1000):
		return errors.New("surge must be from 1 to 1000, or 0 for none")
	}
	return nil
}

// Len implements Workload.
func (z Zipf) Len() int { return z.Count }

// SizeOf returns an object's size, which depends only on the seed.
func (z Zipf) SizeOf(object, seed uint64) int64 {
	if z.Pareto == 0 {
		return int64(z.Size)
	}
	uniform := float64(rand.NewPCG(seed, object).Uint64()>>11+1) / (1 << 53)
	return int64(min(float64(z.Size)*math.Pow(uniform, -1/z.Pareto), float64(MaxSize)))
}

// Requests implements Workload.
func (z Zipf) Requests(seed uint64) iter.Seq[Request] {
	return func(yield func(Request) bool) {
		sums, total := make([]float64, z.Objects), 0.0
		for rank := range sums {
			total += math.Pow(float64(rank+1), -z.Skew)
			sums[rank] = total
		}
		random := rand.New(rand.NewPCG(seed, 1<<63))
		seconds := 0.0
		successors := make(map[int]uint64)
		for i := range z.Count {
			rank, _ := slices.BinarySearch(sums, random.Float64()*total)
			rate := z.Rate
			if done := float64(i) / float64(z.Count); z.Surge > 1 && done >= 0.7 && done < 0.8 {
				rate *= z.Surge
				if random.Float64() > 1/z.Surge {
					rank = z.Objects + random.IntN(surgeObjects)
				}
			}
			seconds += random.ExpFloat64() / rate
			if z.Churn > 0 && random.Float64() < z.Churn {
				successors[rank] = uint64(z.Objects + surgeObjects + i)
			}
			object := cmp.Or(successors[rank], uint64(rank))
			if !yield(Request{
				At: time.Duration(seconds * 1e9), Client: random.Uint64(), Object: object, Size: z.SizeOf(object, seed),
			}) {
				return
			}
		}
	}
}

// Trace is recorded requests.
type Trace []Request

// Len implements Workload.
func (t Trace) Len() int { return len(t) }

// Requests implements Workload. The seed decides which clients share an ingress.
func (t Trace) Requests(seed uint64) iter.Seq[Request] {
	return func(yield func(Request) bool) {
		for _, r := range t {
			r.Client = rand.NewPCG(seed, r.Client).Uint64()
			if !yield(r) {
				return
			}
		}
	}
}
