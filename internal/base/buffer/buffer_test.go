package buffer

import (
	"cmp"
	"testing"
)

func TestEverySizeFitsItsClassClosely(t *testing.T) {
	capacities := make(map[int]int)
	for n := minPooled + 1; n <= Size; n++ {
		index, capacity := class(n)
		if known := cmp.Or(
			capacities[index],
			capacity,
		); index < 0 || index >= classes || capacity < n || capacity > n+n/8 ||
			known != capacity {
			t.Fatalf("%d bytes: class %d of %d bytes", n, index, capacity)
		}
		capacities[index] = capacity
	}
}
