package traffic

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTheLastHourForgetsWhatIsOlder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewMeters()
		for _, step := range []struct {
			wait time.Duration
			want uint64
		}{{0, 1}, {59 * time.Minute, 2}, {time.Minute, 2}, {30 * time.Minute, 3}, {100 * time.Hour, 1}} {
			time.Sleep(step.wait)
			b.Of("any").Fetched(1)
			if got := b.LastHour()[Other].Fetched; got != step.want {
				t.Errorf("after %s more: %d, want %d", step.wait, got, step.want)
			}
		}
	})
}

func TestDelayIsEstimatedWithinItsBucket(t *testing.T) {
	var f Figures
	for ms := range time.Duration(1000) {
		f.count(Response{Delay: ms * time.Millisecond})
	}
	for share, want := range map[float64]time.Duration{0.5: 500 * time.Millisecond, 0.95: 950 * time.Millisecond} {
		if got := f.Delay(share); (got - want).Abs() > want/10 {
			t.Errorf("%g: %s, want %s", share, got, want)
		}
	}
}
