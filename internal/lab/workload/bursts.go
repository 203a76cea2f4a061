package workload

import (
	"iter"
	"math"
	"math/rand/v2"
	"time"

	"github.com/iecdn/iecdn/internal/base/heap"
	"github.com/iecdn/iecdn/internal/base/units"
)

// Bursts is shot noise (Traverso and others, "Temporal locality in today's content caching"): each
// object is born at some time, is asked for once or a Pareto number of times, and fades over its own lifetime.
type Bursts struct {
	Count int
	// Rate is in requests a second.
	Rate float64
	// Once is the share of the objects that are asked for once, and Shape that of the others' numbers of requests.
	Once, Shape float64
	// Lifetime is the median share of the run over which an object fades to a third.
	Lifetime float64
	// Size is the median of a lognormal distribution, whose logarithm deviates by Spread.
	Size   units.Size
	Spread float64
}

const (
	// lifetimeSpread is by how much the logarithm of a lifetime deviates.
	lifetimeSpread = 1.5
	// maxBurstShare is the most of all requests that are for one object.
	maxBurstShare = 0.01
)

// Len implements Workload.
func (b Bursts) Len() int { return b.Count }

// shot is an object whose requests are under way.
type shot struct {
	object   uint64
	size     int64
	left     int
	lifetime float64
}

// Requests implements Workload.
func (b Bursts) Requests(seed uint64) iter.Seq[Request] {
	return func(yield func(Request) bool) {
		random := rand.New(rand.NewPCG(seed, 1<<62))
		var due heap.Queue[shot]
		// Each birth is followed by a pause for its requests, so that those come at the rate in the long run.
		birth, objects := 0.0, uint64(0)
		for range b.Count {
			for due.Len() == 0 || birth <= due.First().Seconds() {
				born := b.newShot(objects, random)
				objects++
				due.Push(time.Duration(birth*1e9), born)
				birth += random.ExpFloat64() * b.meanRequests() / b.Rate
			}
			at, s := due.Pop()
			if s.left > 1 { // the first of those that are left, each of which comes after an exponential time
				s.left--
				due.Push(at+time.Duration(min(random.ExpFloat64()*s.lifetime/float64(s.left), 1e9)*1e9), s)
			}
			if !yield(Request{At: at, Client: random.Uint64(), Object: s.object, Size: s.size}) {
				return
			}
		}
	}
}

func (b Bursts) mostRequests() float64 { return max(2, maxBurstShare*float64(b.Count)) }

// meanRequests is that of an object, by the mean of a capped Pareto distribution from 2.
func (b Bursts) meanRequests() float64 {
	repeated := 2 + 2*(1-math.Pow(2/b.mostRequests(), b.Shape-1))/(b.Shape-1)
	return b.Once + (1-b.Once)*(repeated-0.5) // the numbers are rounded down
}

func (b Bursts) newShot(object uint64, random *rand.Rand) shot {
	s := shot{object: object, left: 1}
	s.size = int64(min(max(float64(b.Size)*math.Exp(b.Spread*random.NormFloat64()), 1), float64(MaxSize)))
	s.lifetime = b.Lifetime * float64(b.Count) / b.Rate * math.Exp(lifetimeSpread*random.NormFloat64())
	if random.Float64() >= b.Once {
		s.left = int(min(2*math.Pow(1-random.Float64(), -1/b.Shape), b.mostRequests()))
	}
	return s
}
