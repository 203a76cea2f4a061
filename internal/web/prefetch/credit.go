package prefetch

import "sync"

const (
	firstCredit = 64
	maxCredit   = 1024
	// A guess costs 1, and earns so much when it is used. Guessing goes on while one in so many pays.
	reward = 3
	// Without credit, one guess in so many is still made.
	probe = 16
)

// Credit gives fewer guesses to a site whose guesses go unused.
// It is safe for concurrent use, and its zero value is ready.
type Credit struct {
	mu              sync.Mutex
	earned, skipped int
}

// Allows reports whether a guess may be made.
func (c *Credit) Allows() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if firstCredit+c.earned > 0 {
		return true
	}
	c.skipped++
	return c.skipped%probe == 0
}

// Spend counts a guess that fetched something, or failed.
func (c *Credit) Spend() { c.add(-1) }

// Earn counts a guess that was used.
func (c *Credit) Earn() { c.add(reward) }

func (c *Credit) add(amount int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.earned = min(maxCredit, max(-firstCredit, c.earned+amount))
}
