// Package heap is a queue ordered by time. Unlike container/heap it allocates
// nothing for each item, and items of one time leave in the order they came.
package heap

import "time"

// Queue is empty as its zero value.
type Queue[T any] struct {
	items  []item[T]
	pushed uint64
}

type item[T any] struct {
	at    time.Duration
	order uint64
	value T
}

func (a *item[T]) before(b *item[T]) bool { return a.at < b.at || a.at == b.at && a.order < b.order }

// Len returns the number of items.
func (q *Queue[T]) Len() int { return len(q.items) }

// First returns the earliest time. The queue must not be empty.
func (q *Queue[T]) First() time.Duration { return q.items[0].at }

// Push adds an item.
func (q *Queue[T]) Push(at time.Duration, value T) {
	q.pushed++
	added := item[T]{at, q.pushed, value}
	i := len(q.items)
	for q.items = append(q.items, added); i > 0 && added.before(&q.items[(i-1)/2]); i = (i - 1) / 2 {
		q.items[i] = q.items[(i-1)/2]
	}
	q.items[i] = added
}

// Pop removes the earliest item. The queue must not be empty.
func (q *Queue[T]) Pop() (time.Duration, T) {
	first := q.items[0]
	n := len(q.items) - 1
	i := 0
	last := q.items[n]
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && q.items[child+1].before(&q.items[child]) {
			child++
		}
		if !q.items[child].before(&last) {
			break
		}
		q.items[i] = q.items[child]
	}
	q.items[i] = last
	q.items[n], q.items = item[T]{}, q.items[:n]
	return first.at, first.value
}
