package sim

import (
	"time"

	"github.com/iecdn/iecdn/internal/base/heap"
	"github.com/iecdn/iecdn/manifest"
)

// Bound is a rule for one cache with all routers' storage, and no other cache beside it.
type Bound string

// The bounds.
const (
	// S3FIFO is from Yang, Zhang, Qiu, Yue and Vinayak, "FIFO queues are all you need for cache eviction".
	S3FIFO Bound = "s3fifo"
	// Belady evicts what will be asked for last.
	Belady Bound = "belady"
)

// idealCache sees each chunk of each request once, and reports whether that is a hit.
type idealCache interface {
	ask(id manifest.ID, bytes int64) bool
}

func (r *run) newIdeal(seed uint64) idealCache {
	switch r.Bound {
	case S3FIFO:
		return &s3fifo{size: r.parent.Capacity(), hits: make(map[manifest.ID]int), ghosts: make(map[manifest.ID]int)}
	case Belady:
		return r.newBelady(seed)
	}
	return nil
}

type sized struct {
	id    manifest.ID
	bytes int64
}

type fifo struct {
	items []sized
	bytes int64
	// popped numbers the first item.
	popped int
}

func (f *fifo) push(item sized) {
	f.items = append(f.items, item)
	f.bytes += item.bytes
}

func (f *fifo) pop() sized {
	item := f.items[0]
	f.items = f.items[1:]
	f.bytes -= item.bytes
	f.popped++
	return item
}

type s3fifo struct {
	size               int64
	small, main, ghost fifo
	// hits has each stored ID, and ghosts each remembered one with its number in that queue.
	hits, ghosts map[manifest.ID]int
}

func (c *s3fifo) ask(id manifest.ID, bytes int64) bool {
	const maxHits = 3
	if hits, stored := c.hits[id]; stored {
		c.hits[id] = min(hits+1, maxHits)
		return true
	}
	if bytes > c.size {
		return false
	}
	queue := &c.small
	if _, remembered := c.ghosts[id]; remembered {
		delete(c.ghosts, id)
		queue = &c.main
	}
	for c.small.bytes+c.main.bytes+bytes > c.size {
		if c.small.bytes > c.size/10 || c.main.bytes == 0 {
			c.evictSmall()
		} else {
			c.evictMain()
		}
	}
	c.hits[id] = 0
	queue.push(sized{id, bytes})
	return false
}

func (c *s3fifo) evictSmall() {
	item := c.small.pop()
	if c.hits[item.id] > 0 {
		c.hits[item.id] = 0
		c.main.push(item)
		return
	}
	delete(c.hits, item.id)
	c.ghosts[item.id] = c.ghost.popped + len(c.ghost.items)
	c.ghost.push(item)
	for c.ghost.bytes > c.size-c.size/10 {
		number := c.ghost.popped
		if oldest := c.ghost.pop(); c.ghosts[oldest.id] == number {
			delete(c.ghosts, oldest.id)
		}
	}
}

func (c *s3fifo) evictMain() {
	item := c.main.pop()
	if c.hits[item.id] == 0 {
		delete(c.hits, item.id)
		return
	}
	c.hits[item.id]--
	c.main.push(item)
}

type belady struct {
	size, used int64
	// future holds the numbers of the requests that are still to come for each ID.
	future map[manifest.ID][]int32
	stored map[manifest.ID]int64
	// latest has the stored IDs by their next request, the last first.
	// One whose request has come stays behind all others.
	latest heap.Queue[manifest.ID]
}

func (r *run) newBelady(seed uint64) *belady {
	c := &belady{size: r.parent.Capacity(), future: make(map[manifest.ID][]int32), stored: make(map[manifest.ID]int64)}
	number := int32(0)
	for asked := range r.Workload.Requests(seed) {
		number++
		first, end := chunksOf(asked, int64(r.ChunkSize))
		for index := first; index < end; index++ {
			id := chunkID(asked.Object, index)
			c.future[id] = append(c.future[id], number)
		}
	}
	return c
}

func (c *belady) ask(id manifest.ID, bytes int64) bool {
	_, hit := c.stored[id]
	c.drop(id)
	if len(c.future[id]) <= 1 {
		delete(c.future, id)
		return hit
	}
	c.future[id] = c.future[id][1:]
	c.stored[id] = bytes
	c.used += bytes
	c.latest.Push(-time.Duration(c.future[id][0]), id)
	for c.used > c.size {
		_, victim := c.latest.Pop()
		c.drop(victim)
	}
	return hit
}

func (c *belady) drop(id manifest.ID) {
	c.used -= c.stored[id]
	delete(c.stored, id)
}
