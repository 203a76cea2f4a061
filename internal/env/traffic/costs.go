package traffic

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// When a table has maxCosts URLs, all but the dearest quarter are forgotten.
	maxCosts   = 2048
	maxCostURL = 200
	costPeriod = 30 * time.Minute
)

// Cost is what one URL, without its scheme and query, has cost the origins.
type Cost struct {
	URL      string `json:"url"`
	Requests uint64 `json:"requests"`
	Bytes    uint64 `json:"bytes"`
}

// Costs finds the dearest URLs of the last 30 to 60 minutes. The zero value is ready.
type Costs struct {
	mu         sync.Mutex
	began      time.Time
	young, old map[string]Cost
}

// Add counts one response.
func (c *Costs) Add(host, target string, bytes int64) {
	path, _, _ := strings.Cut(target, "?")
	url := host + path[:min(len(path), maxCostURL)]
	c.mu.Lock()
	defer c.mu.Unlock()
	c.age()
	if len(c.young) >= maxCosts {
		for _, cheap := range Dearest(slices.Collect(maps.Values(c.young)), maxCosts)[maxCosts/4:] {
			delete(c.young, cheap.URL)
		}
	}
	known := c.young[url]
	c.young[url] = Cost{url, known.Requests + 1, known.Bytes + uint64(bytes)}
}

func (c *Costs) age() {
	age := time.Since(c.began)
	if age < costPeriod {
		return
	}
	c.old, c.young, c.began = c.young, make(map[string]Cost), time.Now()
	if age > 2*costPeriod {
		c.old = nil
	}
}

// Dearest returns at most so many.
func (c *Costs) Dearest(count int) []Cost {
	c.mu.Lock()
	c.age()
	all := slices.AppendSeq(slices.Collect(maps.Values(c.young)), maps.Values(c.old))
	c.mu.Unlock()
	return Dearest(Merge(all), count)
}

// Merge adds up the costs of each URL.
func Merge(costs []Cost) []Cost {
	sums := make(map[string]Cost)
	for _, cost := range costs {
		sum := sums[cost.URL]
		sums[cost.URL] = Cost{cost.URL, sum.Requests + cost.Requests, sum.Bytes + cost.Bytes}
	}
	return slices.Collect(maps.Values(sums))
}

// Dearest sorts costs, and returns at most so many. A request weighs as much as 16 KiB.
func Dearest(costs []Cost, count int) []Cost {
	weight := func(c Cost) uint64 { return c.Bytes + c.Requests<<14 }
	slices.SortFunc(costs, func(a, b Cost) int { return cmp.Compare(weight(b), weight(a)) })
	return costs[:min(count, len(costs))]
}
