package fair

import "testing"

func TestAGreedyTenantLeavesTheOthersTheirShare(t *testing.T) {
	const limit = 100
	var s Shares
	take := func(tenant Tenant) (taken int) {
		for ; s.Pressure(tenant, limit) < limit; taken++ {
			s.Add(tenant, 1)
		}
		return taken
	}
	for tenant, want := range []int{100, 50, 34, 16, 0} {
		if got := take(Tenant(tenant)); got != want {
			t.Errorf("tenant %d got %d, want %d", tenant, got, want)
		}
	}
	s.Add(0, -100)
	if got := take(4); got != 25 {
		t.Errorf("after the first has left, the last got %d, want 25", got)
	}
}
