package upstream

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/manifest"
)

const (
	firstBackoff = 50 * time.Millisecond
	lastBackoff  = 2 * time.Second
	// Some origins answer every range with 500. Until one has worked, so many get the whole object asked for.
	doubtfulTries = 4
	// After a fill has waited in vain, the ingress's own second try must not wait as long again.
	restAfterGivingUp = 5 * time.Second
)

// passing reports whether a status asks the client to try again.
func passing(status int) bool { return slices.Contains([]int{429, 500, 502, 503, 504}, status) }

// askPatiently repeats a request while the origins answer with a passing error,
// for at most the site's response timeout. It returns the last response.
func (v *fill) askPatiently(ctx context.Context, pool *origin.Pool, req *message.Request) (*message.Response, error) {
	deadline := time.Now().Add(pool.ResponseTimeout)
	backoff := firstBackoff
	var demanded time.Time
	for tries := 1; ; tries++ {
		resp, err := v.ask(ctx, pool, req, origin.Turn(tries-1))
		if err != nil || !v.worthRetrying(req, resp.Status, tries) {
			return resp, err
		}
		demanded = later(demanded, retryAt(resp.Header))
		next := time.Now()
		if tries%pool.Origins() == 0 { // each origin has had its turn
			next = later(demanded, next.Add(backoff/2+rand.N(backoff/2)))
			backoff = min(2*backoff, lastBackoff)
		}
		if next.After(deadline) {
			v.giveUp()
			return resp, nil
		}
		_ = resp.Body.Close()
		if !env.Sleep(ctx, time.Until(next)) {
			return nil, context.Cause(ctx)
		}
	}
}

func (v *fill) worthRetrying(req *message.Request, status, tries int) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	doubtful := status == 500 && v.ranges != rangesWork && req.Header.Has("Range")
	switch {
	case !passing(status) || status == v.object.Status:
		return false
	case v.dead != nil || time.Since(v.gaveUp) < restAfterGivingUp:
		return false
	}
	return !doubtful || tries < doubtfulTries
}

func (v *fill) giveUp() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.gaveUp = time.Now()
}

// retryAt reads Retry-After, in either form.
func retryAt(h manifest.Header) time.Time {
	value := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return time.Now().Add(time.Duration(seconds) * time.Second)
	}
	at, _ := httpcache.ParseDate(value)
	return at
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
