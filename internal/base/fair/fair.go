// Package fair shares a bounded resource among tenants when it runs short. It does not know what the resource is.
package fair

import (
	"sync"
	"sync/atomic"
)

// Tenant stands for one site, without naming it.
type Tenant uint32

// Shares counts what each tenant uses. The zero value is ready, and safe for concurrent use.
type Shares struct {
	total atomic.Int64
	mu    sync.Mutex
	used  map[Tenant]int64
}

// Add counts so much more, or less.
func (s *Shares) Add(tenant Tenant, amount int64) {
	s.total.Add(amount)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used == nil {
		s.used = make(map[Tenant]int64)
	}
	s.used[tenant] += amount
	if s.used[tenant] == 0 {
		delete(s.used, tenant)
	}
}

// Hold counts one more until release is called.
func (s *Shares) Hold(tenant Tenant) (release func()) {
	s.Add(tenant, 1)
	return func() { s.Add(tenant, -1) }
}

// Total returns what all use together.
func (s *Shares) Total() int64 { return s.total.Load() }

// Pressure returns the use that a tenant must hold against the limit: the total, but no more than it would be
// if all used as little as this one. So a greedy tenant leaves the others their share, up to twice the limit in all.
func (s *Shares) Pressure(tenant Tenant, limit int64) int64 {
	total := s.total.Load()
	if total <= limit/2 || total >= 2*limit {
		return total
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return min(total, s.used[tenant]*int64(len(s.used)))
}
