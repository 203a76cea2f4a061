package trace

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

var errEnough = errors.New("the trace has fetched enough")

// recorder is the client of a traced request.
type recorder struct {
	began, found, firstByte time.Time
	object                  *catalog.Object
	header                  []string
	bytes                   int64

	mu    sync.Mutex
	pulls []message.Pull
}

func (r *recorder) ms(at time.Time) float64 {
	return float64(max(0, at.Sub(r.began)).Microseconds()) / 1000
}

func (r *recorder) Found(o *catalog.Object) { r.object, r.found = o, time.Now() }

func (r *recorder) Pulled(p message.Pull) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.pulls) < maxPulls {
		r.pulls = append(r.pulls, p)
	}
}

func (r *recorder) Head(_ int, _ int64, headers ...manifest.Header) {
	r.firstByte = time.Now()
	for _, f := range slices.Concat(headers...) {
		if f.Is("Set-Cookie") {
			f.Value = "(left out)"
		}
		r.header = append(r.header, f.Name+": "+f.Value)
	}
}

func (r *recorder) Write(p []byte) (int, error) {
	if r.bytes >= maxFetched {
		return 0, errEnough
	}
	r.bytes += int64(len(p))
	return len(p), nil
}

func (*recorder) Offer([][]byte) (int, error) { return 0, nil }
func (*recorder) Flush() error                { return nil }
func (*recorder) Abort()                      {}

func (*recorder) Switch(*message.Response, manifest.Header) (int64, error) { return 0, errEnough }
