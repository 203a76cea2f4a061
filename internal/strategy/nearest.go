package strategy

// Nearest picks the replica with the least delay. Replicas within a quarter of
// that delay count as equally near, and the least busy of them wins.
type Nearest struct{}

// Choose implements Selection.
func (Nearest) Choose(replicas []Replica) int {
	best := 0
	for i, r := range replicas {
		if r.Delay < replicas[best].Delay {
			best = i
		}
	}
	near := replicas[best].Delay + replicas[best].Delay/4
	for i, r := range replicas {
		if r.Delay <= near && r.Outstanding < replicas[best].Outstanding {
			best = i
		}
	}
	return best
}
