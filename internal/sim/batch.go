package sim

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/stats"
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
	// Progress, if not nil, is told of the requests done, several times a second and at the end.
	Progress func(done, total int64)
}

// Run returns the runs of each setup. They do not depend on the number of cores.
func (b Batch) Run(setups ...Setup) ([]Runs, error) {
	results, failures := make([]Runs, len(setups)), make([]error, len(setups)*b.Seeds)
	var total int64
	for i, s := range setups {
		results[i], total = make(Runs, b.Seeds), total+int64(b.Seeds*s.Workload.Len())
	}
	var next, started atomic.Int64
	Parallel(runtime.GOMAXPROCS(0), func() {
		for job := int(next.Add(1) - 1); job < len(failures); job = int(next.Add(1) - 1) {
			i, seed := job/b.Seeds, job%b.Seeds
			if results[i][seed], failures[job] = Run(setups[i], b.FirstSeed+uint64(seed), &started); failures[job] != nil {
				next.Store(int64(len(failures)))
			}
		}
	}, func() {
		if b.Progress != nil {
			b.Progress(started.Load(), total)
		}
	})
	return results, cmp.Or(failures...)
}

// Parallel runs work in n goroutines. Meanwhile and at the end, it calls tick in the caller's.
func Parallel(n int, work, tick func()) {
	var wg sync.WaitGroup
	for range n {
		wg.Go(work)
	}
	ended, ticker := make(chan struct{}), time.NewTicker(200*time.Millisecond)
	defer ticker.Stop()
	go func() {
		wg.Wait()
		close(ended)
	}()
	for {
		select {
		case <-ticker.C:
			tick()
		case <-ended:
			tick()
			return
		}
	}
}
