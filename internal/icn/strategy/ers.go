package strategy

import "math"

// ers scores hops, outstanding requests and queueing (Song, Ni and Zhu, "An
// Enhanced Replica Selection Approach Based on Distance Constraint in ICN").
type ers struct{ weights [3]float64 }

// weights are the normalised row sums of the matrix of pairwise judgements.
func weights(judgements []float64) [3]float64 {
	if len(judgements) == 0 {
		judgements = []float64{5, 9, 2}
	}
	a := judgements[0]
	b := judgements[1]
	c := judgements[2]
	rows := [3]float64{1 + a + b, 1/a + 1 + c, 1/b + 1/c + 1}
	total := rows[0] + rows[1] + rows[2]
	return [3]float64{rows[0] / total, rows[1] / total, rows[2] / total}
}

func terms(r Replica) [3]float64 {
	return [3]float64{float64(r.Hops), float64(r.Outstanding), float64(r.Queueing)}
}

func (e ers) Choose(replicas []Replica) int {
	least := terms(replicas[0])
	most := terms(replicas[0])
	for _, r := range replicas {
		for t, value := range terms(r) {
			least[t] = min(least[t], value)
			most[t] = max(most[t], value)
		}
	}
	best, lowest := 0, math.Inf(1)
	for i, r := range replicas {
		score := 0.0
		for t, value := range terms(r) {
			if most[t] > least[t] {
				score += e.weights[t] * (value - least[t]) / (most[t] - least[t])
			}
		}
		if score < lowest || score == lowest && r.Delay < replicas[best].Delay {
			best, lowest = i, score
		}
	}
	return best
}
