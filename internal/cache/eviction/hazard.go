package eviction

import (
	"math"
	"math/bits"
)

// IDs fall into classes by standing, by the octave of their count of requests, and by the usual gap between those.
const (
	counts  = 8
	gaps    = 12
	classes = 2 * counts * gaps
	// ages is the buckets of a wait, two for each octave.
	ages = 64
	// A gap is kept in quarters of a bucket, and a class spans two octaves of it.
	gapUnit      = 4
	gapsPerClass = 4 * gapUnit
)

// What has been seen loses half of its weight in so many lookups for each entry of the store.
const (
	halfLife     = 64
	leastEntries = 256
)

type class uint8

func classOf(standing Standing, requests, gap uint8) class {
	group := min(bits.Len8(requests-1), counts-1)
	if standing == Away {
		group += counts
	}
	return class(group*gaps + min(gaps-1, int(gap)/gapsPerClass))
}

// count is the octave of the class's count of requests.
func (c class) count() int { return int(c) / gaps % counts }

func bucketOf(age tick) int {
	if age < 2 {
		return int(age)
	}
	octave := bits.Len32(uint32(age)) - 1
	return 2*octave + int(age>>(octave-1)&1)
}

func bucketStart(bucket int) float64 {
	if bucket < 2 {
		return float64(bucket)
	}
	return float64(uint64(2+bucket%2) << (bucket/2 - 1))
}

func bucketWidth(bucket int) float64 { return bucketStart(bucket+1) - bucketStart(bucket) }

type byAge [ages]float32

// hazards learns, for each class and each time since the last request, the hits that a copy gets for each lookup
// that it stays (Beckmann, Chen and Cidon, "LHD: Improving Cache Hit Rate by Maximizing Hit Density").
type hazards struct {
	// ended counts the waits that ended at each age, hits those that a request
	// ended, and waiting those that the latest round found still going on.
	ended, hits, waiting [classes]byAge
	rates                [classes]byAge
	// consulted says that the rates were read since they were learnt. A store that only hits does not pay for learning.
	consulted bool
}

func newHazards() *hazards {
	z := new(hazards)
	z.learn(1)
	return z
}

// hit counts a wait that a request ended, and lost one that was given up.
func (z *hazards) hit(c class, age tick) {
	z.ended[c][bucketOf(age)]++
	z.hits[c][bucketOf(age)]++
}

func (z *hazards) lost(c class, age tick)       { z.ended[c][bucketOf(age)]++ }
func (z *hazards) stillWaits(c class, age tick) { z.waiting[c][bucketOf(age)]++ }

// rate falls a little within a bucket, so that the older of two like copies leaves first.
func (z *hazards) rate(c class, age tick) float64 {
	z.consulted = true
	bucket := bucketOf(age)
	passed := (float64(age) - bucketStart(bucket)) / bucketWidth(bucket)
	return float64(z.rates[c][bucket]) * (1 - passed/100)
}

// endRound follows a round of so many lookups, in which each open wait was counted once.
func (z *hazards) endRound(entries, lookups int) {
	if z.consulted {
		z.learn(entries)
	}
	z.consulted = false
	kept := float32(math.Exp2(-float64(lookups) / float64(halfLife*max(entries, leastEntries))))
	for c := range classes {
		for bucket := range ages {
			z.ended[c][bucket] *= kept
			z.hits[c][bucket] *= kept
		}
	}
	clear(z.waiting[:])
}

// evidence is so many hits in so much time waited.
type evidence struct{ hits, waited float64 }

func (e *evidence) add(more evidence) {
	e.hits += more.hits
	e.waited += more.waited
}

// rate lets a prior rate count as one hit.
func (e evidence) rate(prior float64) float64 { return (e.hits + 1) / (e.waited + 1/prior) }

// evidenceOf gives each age what was seen in its bucket and in the two beside it.
func (z *hazards) evidenceOf(c class) (seen [ages]evidence) {
	longer := 0.0
	for bucket := ages - 1; bucket >= 0; bucket-- {
		here := float64(z.ended[c][bucket] + z.waiting[c][bucket])
		own := evidence{hits: float64(z.hits[c][bucket]), waited: (longer + here/2) * bucketWidth(bucket)}
		for near := max(0, bucket-1); near <= min(ages-1, bucket+1); near++ {
			seen[near].add(own)
		}
		longer += here
	}
	return seen
}

// learn lets a class with little evidence lean on those with its count, and those on a guess.
func (z *hazards) learn(entries int) {
	for first := class(0); first < classes; first += gaps {
		var seen [gaps][ages]evidence
		var group [ages]evidence
		for gap := range class(gaps) {
			seen[gap] = z.evidenceOf(first + gap)
			for bucket := range ages {
				group[bucket].add(seen[gap][bucket])
			}
		}
		var common [ages]float64
		for bucket := range ages {
			common[bucket] = group[bucket].rate(guess(first, bucket, entries))
		}
		for gap := range class(gaps) {
			var rates [ages]float64
			for bucket := range ages {
				rates[bucket] = seen[gap][bucket].rate(common[bucket])
			}
			z.rates[first+gap] = foresee(&rates)
		}
	}
}

// guess is the rate before anything has been seen. It rises with the count and falls with age.
func guess(c class, bucket, entries int) float64 {
	const hitsPerAge, countPower = 0.1, 0.7
	age := bucketStart(bucket) + bucketWidth(bucket)/2
	return hitsPerAge * math.Exp2(countPower*float64(c.count())) / (age + float64(entries))
}

// stay is what keeping a copy through some buckets brings and takes, and the chance that it outlasts them.
type stay struct{ hits, time, outlasts float64 }

func (s stay) rate() float64 { return s.hits / s.time }

func (s stay) then(next stay) stay {
	return stay{s.hits + s.outlasts*next.hits, s.time + s.outlasts*next.time, s.outlasts * next.outlasts}
}

// foresee gives each age the best mean rate of any stay that begins there, which is its Gittins
// index. A copy whose next request usually comes late is then kept through the quiet time before.
func foresee(rates *[ages]float64) (best byAge) {
	later := make([]stay, 0, ages)
	for bucket := ages - 1; bucket >= 0; bucket-- {
		hits := -math.Expm1(-rates[bucket] * bucketWidth(bucket))
		kept := stay{hits: hits, time: hits / rates[bucket], outlasts: 1 - hits}
		for len(later) > 0 && later[len(later)-1].rate() > kept.rate() {
			kept = kept.then(later[len(later)-1])
			later = later[:len(later)-1]
		}
		later = append(later, kept)
		best[bucket] = float32(kept.rate())
	}
	return best
}
