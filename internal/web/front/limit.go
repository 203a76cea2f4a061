package front

import (
	"cmp"
	"math"
	"net/netip"

	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
)

// limitedClients is how many clients' rates are sure to be remembered.
const limitedClients = 100_000

// limited is one client at one site or route.
type limited struct {
	scope  site.LimitScope
	client netip.Prefix
}

func (x *call) limitRate() error {
	limit := x.Site.RateLimit
	if limit.PerSecond == 0 || x.req.Purpose == message.Refresh { // its client has paid
		return nil
	}
	address := cmp.Or(x.Client, x.req.Peer)
	client, _ := address.Prefix(min(address.BitLen(), 64)) // one subscriber has a whole /64
	perSecond, burst := rate.Limit(limit.PerSecond), cmp.Or(limit.Burst, int(math.Ceil(limit.PerSecond)))
	var limiter *rate.Limiter
	x.gateway.limits.Update(limited{x.Site.LimitScope, client}, func(known *rate.Limiter) *rate.Limiter {
		limiter = known
		if limiter == nil {
			limiter = rate.NewLimiter(perSecond, burst)
		}
		return limiter
	})
	if limiter.Limit() != perSecond || limiter.Burst() != burst { // a reload has changed them
		limiter.SetLimitAt(x.settings.since, perSecond)
		limiter.SetBurstAt(x.settings.since, burst)
	}
	if x.req.Purpose != message.ForClient {
		return spare(limiter)
	}
	if !limiter.Allow() {
		return message.Fail(
			429,
			message.RequestDenied,
			"this client sends more than %g requests a second",
			limit.PerSecond,
		)
	}
	return nil
}

// spare lets a guess go while its client has half of its burst left. It takes nothing from that.
func spare(limiter *rate.Limiter) error {
	if limiter.Tokens() < float64(limiter.Burst())/2 {
		return ahead.ErrNoRoom
	}
	return nil
}
