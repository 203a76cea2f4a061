package halt

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// story plays seeded steps on a context, and returns all that can be observed.
func story(seed uint64, ctx context.Context, cancel func()) (seen []bool) {
	random := rand.New(rand.NewPCG(seed, 0))
	var stops []func() bool
	var ran [40]atomic.Bool
	var children []context.Context
	for range len(ran) {
		switch step := random.IntN(30); {
		case step == 0:
			cancel()
		case step < 4:
			child, release := context.WithCancel(ctx)
			defer release()
			children = append(children, child)
		case step < 16 || len(stops) == 0:
			own := &ran[len(stops)]
			stops = append(stops, After(ctx, func() { own.Store(!own.Load()) }))
		default:
			seen = append(seen, stops[random.IntN(len(stops))]())
		}
		synctest.Wait()
	}
	for i := range ran {
		seen = append(seen, ran[i].Load())
	}
	for _, c := range append(children, ctx) {
		select {
		case <-c.Done():
			seen = append(seen, true)
		default:
			seen = append(seen, false)
		}
		seen = append(seen, errors.Is(context.Cause(c), context.Canceled))
	}
	return seen
}

func TestBehavesAsThoseOfPackageContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for seed := range uint64(300) {
			own := new(Context)
			standard, cancel := context.WithCancel(t.Context())
			if got, want := story(seed, own, own.Cancel), story(seed, standard, cancel); !slices.Equal(got, want) {
				t.Fatalf("seed %d:\n got %v\nwant %v", seed, got, want)
			}
		}
	})
}
