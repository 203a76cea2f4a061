package sim

import (
	"cmp"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/lab/stats"
)

// Runs are the results of one setup, by seed.
type Runs []Result

// Figure reads one number from a result.
type Figure func(*Result) float64

// Estimate sums up a figure over the seeds.
func (runs Runs) Estimate(figure Figure) stats.Estimate {
	var samples []float64
	for i := range runs {
		samples = append(samples, figure(&runs[i]))
	}
	return stats.Of(samples)
}

// Change is the percentage by which a figure differs from that of other runs, seed by seed.
func (runs Runs) Change(from Runs, figure Figure) stats.Estimate {
	var samples []float64
	for i := range runs {
		samples = append(samples, 100*ratio(figure(&runs[i])-figure(&from[i]), figure(&from[i])))
	}
	return stats.Of(samples)
}

// Batch runs setups for several seeds on all cores.
type Batch struct {
	FirstSeed uint64
	Seeds     int
	// Progress, if not nil, is told of the requests done, several times a second.
	Progress func(done, total int64)
}

// Run returns the runs of each setup. They do not depend on the number of cores.
func (b Batch) Run(setups ...Setup) ([]Runs, error) {
	results := make([]Runs, len(setups))
	failures := make([]error, len(setups)*b.Seeds)
	var total int64
	for i, s := range setups {
		results[i] = make(Runs, b.Seeds)
		total += int64(b.Seeds * s.Workload.Len())
	}
	var started atomic.Int64
	var failed atomic.Bool
	b.spread(len(failures), func() (int64, int64) { return started.Load(), total }, func(job int) {
		if i, seed := job/b.Seeds, job%b.Seeds; !failed.Load() {
			results[i][seed], failures[job] = Run(setups[i], b.FirstSeed+uint64(seed), &started)
			failed.CompareAndSwap(false, failures[job] != nil)
		}
	})
	return results, cmp.Or(failures...)
}

// Each runs some jobs of another kind on all cores.
func (b Batch) Each(jobs int, do func(job int)) {
	var done atomic.Int64
	b.spread(jobs, func() (int64, int64) { return done.Load(), int64(jobs) }, func(job int) {
		do(job)
		done.Add(1)
	})
}

func (b Batch) spread(jobs int, progress func() (done, total int64), do func(job int)) {
	var next atomic.Int64
	ended := make(chan struct{})
	ticker := time.NewTicker(200 * time.Millisecond)
	workers := runtime.GOMAXPROCS(0)
	defer ticker.Stop()
	for range workers {
		go func() {
			for job := int(next.Add(1) - 1); job < jobs; job = int(next.Add(1) - 1) {
				do(job)
			}
			ended <- struct{}{}
		}()
	}
	for workers > 0 {
		select {
		case <-ended:
			workers--
		case <-ticker.C:
			if b.Progress != nil {
				b.Progress(progress())
			}
		}
	}
}
