package origin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
)

const (
	// An origin is down after so many failures in a row, or while so many requests have had no answer for silentAfter.
	downAfter   = 3
	silentAfter = 5 * time.Second
	// overdueAfter is for one request that has no others beside it.
	overdueAfter = 10 * time.Second
	// While all are down, a probe follows probeGap after the end of the one before, or silentAfter after its start.
	probeGap = time.Second
	// An origin that nobody has asked for so long is no longer held to be down.
	forgetFailures = 5 * time.Minute
)

// Health is how an origin has lately been.
type Health string

// The states of an origin.
const (
	Well    Health = "well"
	Unknown Health = "not asked yet"
	Failing Health = "fails"
	Silent  Health = "does not answer"
	Stalled Health = "stalls in its responses"
	Sick    Health = "fails its health check"
)

// Condition is one origin's, for the status view.
type Condition struct {
	Site   string `json:"site"`
	Origin string `json:"origin"`
	Health Health `json:"health"`
	// Cause is that of the last failure, and Delay the usual milliseconds to a response's head.
	Cause string  `json:"cause,omitempty"`
	Delay float64 `json:"delay"`
}

// vitals follow the requests to one origin.
type vitals struct {
	mu sync.Mutex
	// heads holds the requests that wait for an answer, and bodies those whose known length has not all come.
	heads    map[*message.Request]time.Time
	bodies   map[*body]struct{}
	answered time.Time
	// delay is the usual time to a head, and took the last.
	delay, took time.Duration
	failures    int
	failed      time.Time
	// failure is the last, and status that of the response if there was one.
	failure message.Failure
	status  int
}

func (v *vitals) begin(req *message.Request) time.Time {
	now := time.Now()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.heads == nil {
		v.heads, v.bodies = make(map[*message.Request]time.Time), make(map[*body]struct{})
	}
	if req.Body == nil { // an upload takes the client's time
		v.heads[req] = now
	}
	return now
}

// end notes how a request went. One that was given up, or refused here, tells nothing.
func (v *vitals) end(ctx context.Context, req *message.Request, began time.Time, b *body, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.heads, req)
	if err != nil {
		if failure := message.AsFailure(err); ctx.Err() == nil && failure.Status >= 500 && req.Body == nil {
			v.fail(*failure, 0)
		}
		return
	}
	v.answered = time.Now()
	v.took = v.answered.Sub(began)
	v.delay = cmp.Or(v.delay, v.took)
	v.delay += (v.took - v.delay) / 16
	if b.left > 0 && !b.response.Arrived {
		v.bodies[b] = struct{}{}
	}
	if status := b.response.Status; status >= 502 && status <= 504 || status == 500 {
		v.fail(*message.Fail(status, message.InternalResponse, "the origin answers with status %d", status), status)
		return
	}
	v.failures = 0
}

func (v *vitals) fail(failure message.Failure, status int) {
	v.failures++
	v.failed, v.failure, v.status = time.Now(), failure, status
}

func (v *vitals) forget(b *body) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.bodies, b)
}

// unanswered counts the requests that have waited for long, unless the origin has answered another meanwhile.
func (v *vitals) unanswered() (count int) {
	if time.Since(v.answered) < silentAfter {
		return 0
	}
	for _, began := range v.heads {
		if time.Since(began) >= silentAfter {
			count++
		}
	}
	return count
}

func (v *vitals) keepsFailing() bool {
	return v.failures >= downAfter && time.Since(v.failed) < forgetFailures
}

// Outage says why origins are held to be down.
type Outage struct {
	Failure message.Failure
	// Answers says that they do answer, with the failure's status.
	Answers bool
	// Failures counts those in a row.
	Failures int
}

// Silence is the outage of origins that do not answer.
func Silence() Outage {
	return Outage{Failure: *message.Fail(504, message.ResponseTimeout, "the origin does not answer")}
}

// Overdue reports whether a request that has waited for so long is not to be answered, though it may be the
// only one. Some origin must have been silent for overdueAfter, and for twice as long as its last answer took.
func (p *Pool) Overdue(waited time.Duration) bool {
	return waited >= overdueAfter && slices.ContainsFunc(p.servers, func(s *server) bool {
		s.vitals.mu.Lock()
		defer s.vitals.mu.Unlock()
		silence := min(waited, time.Since(s.vitals.answered))
		return s.vitals.unanswered() > 0 && silence >= max(overdueAfter, 2*s.vitals.took)
	})
}

func (v *vitals) outage() (Outage, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.keepsFailing():
		return Outage{v.failure, v.status != 0, v.failures}, true
	case len(v.heads) >= downAfter && v.unanswered() >= downAfter:
		return Silence(), true
	}
	return Outage{}, false
}

// Outage reports whether all of the origins are down.
func (p *Pool) Outage() (last Outage, down bool) {
	for _, s := range p.servers {
		last, down = s.vitals.outage()
		if !down {
			break
		}
	}
	return last, down
}

// prober spaces the requests that look whether an outage has ended.
type prober struct {
	mu   sync.Mutex
	next time.Time
}

// Probe reports whether it is time for a probe. If so, call ended after it.
func (p *Pool) Probe() (ended func(), due bool) {
	p.prober.mu.Lock()
	defer p.prober.mu.Unlock()
	if time.Now().Before(p.prober.next) {
		return nil, false
	}
	p.prober.next = time.Now().Add(silentAfter)
	return func() {
		p.prober.mu.Lock()
		defer p.prober.mu.Unlock()
		p.prober.next = time.Now().Add(probeGap)
	}, true
}

// Conditions returns that of each origin.
func (p *Pool) Conditions() (conditions []Condition) {
	for _, s := range p.servers {
		c := s.vitals.condition()
		c.Site, c.Origin = p.Site.Label(), s.origin.String()
		if s.sick.Load() {
			c.Health = Sick
		}
		conditions = append(conditions, c)
	}
	return conditions
}

func (v *vitals) condition() Condition {
	v.mu.Lock()
	defer v.mu.Unlock()
	c := Condition{Health: Well, Delay: v.delay.Seconds() * 1000}
	switch {
	case v.keepsFailing():
		c.Health, c.Cause = Failing, v.failure.Detail
	case v.unanswered() > 0:
		c.Health = Silent
	case v.stalls():
		c.Health = Stalled
	case v.answered.IsZero():
		c.Health = Unknown
	}
	return c
}

func (v *vitals) stalls() bool {
	for b := range v.bodies {
		if since := b.readingSince.Load(); since != 0 && time.Since(time.Unix(0, since)) >= silentAfter {
			return true
		}
	}
	return false
}

// IsTrouble reports whether an operator should look into it.
func (h Health) IsTrouble() bool { return h != Well && h != Unknown }

func (h Health) rank() int {
	switch {
	case h.IsTrouble():
		return 0
	case h == Well:
		return 1
	}
	return 2
}

// Worst returns one condition for each origin of each site, those in trouble first.
func Worst(all []Condition) []Condition {
	byName := func(a, b Condition) int { return cmp.Or(cmp.Compare(a.Site, b.Site), cmp.Compare(a.Origin, b.Origin)) }
	byHealth := func(a, b Condition) int { return cmp.Compare(a.Health.rank(), b.Health.rank()) }
	slices.SortFunc(all, func(a, b Condition) int { return cmp.Or(byName(a, b), byHealth(a, b)) })
	all = slices.CompactFunc(all, func(a, b Condition) bool { return byName(a, b) == 0 })
	slices.SortStableFunc(all, byHealth)
	return all
}
