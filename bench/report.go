//go:build linux

package main

import (
	"fmt"
	"slices"
)

// series is one figure from each run.
type series []float64

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

// over divides run by run, so that both figures of a ratio are of the same minute.
func (s series) over(other series) (ratios series) {
	for i := range s {
		ratios = append(ratios, s[i]/other[i])
	}
	return ratios
}

// interleave measures each of n contenders in turn, and starts each run with another.
func (l *lab) interleave(n int, measure func(contender, run int) (float64, error)) ([]series, error) {
	results := make([]series, n)
	for run := 0; run < l.runs && l.err == nil; run++ {
		for i := range n {
			figure, err := measure((i+run)%n, run)
			if err != nil {
				return nil, err
			}
			results[(i+run)%n] = append(results[(i+run)%n], figure)
		}
	}
	return results, l.err
}

// target is a bound on a ratio. The zero value is none.
type target struct{ least, most float64 }

func (t target) verdict(ratio float64) string {
	outcome := map[bool]string{true: "met", false: "**missed**"}
	switch {
	case t.least > 0:
		return fmt.Sprintf("≥ %g: %s", t.least, outcome[ratio >= t.least])
	case t.most > 0:
		return fmt.Sprintf("≤ %g: %s", t.most, outcome[ratio <= t.most])
	}
	return ""
}

func report(work, ours, theirs string, ratios series, t target) {
	fmt.Printf("| %s | %s | %s | %.2f (%.2f–%.2f) | %s |\n",
		work, ours, theirs, ratios.median(), slices.Min(ratios), slices.Max(ratios), t.verdict(ratios.median()))
}

func compare(work, unit string, ours series, peer string, theirs series, t target) {
	report(work, fmt.Sprintf("%.4g %s", ours.median(), unit), fmt.Sprintf("%s: %.4g %s", peer, theirs.median(), unit),
		ours.over(theirs), t)
}
