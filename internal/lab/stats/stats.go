// Package stats sums up the figures of several seeds.
package stats

import (
	"math"
	"strconv"
)

// Sum adds values.
func Sum[N int64 | float64](values []N) (sum N) {
	for _, v := range values {
		sum += v
	}
	return sum
}

// Deviation is the standard deviation of a whole population.
func Deviation(values []float64) float64 {
	n := float64(max(1, len(values)))
	mean, squares := Sum(values)/n, 0.0
	for _, v := range values {
		squares += (v - mean) * (v - mean)
	}
	return math.Sqrt(squares / n)
}

// Estimate is a mean, and half the width of its 95% confidence interval.
type Estimate struct {
	Mean   float64 `json:"mean"`
	Margin float64 `json:"margin"`
}

// Of estimates by Student's t. A single sample has no margin.
func Of(samples []float64) Estimate {
	n := len(samples)
	if n < 2 {
		return Estimate{Mean: Sum(samples)}
	}
	freedom := float64(n - 1)
	t := 1.96 + 2.373/freedom + 2.82/(freedom*freedom) // within 0.2% from ten samples on
	if n < 10 {
		t = [...]float64{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306}[n-2]
	}
	return Estimate{Sum(samples) / float64(n), t * Deviation(samples) / math.Sqrt(freedom)}
}

// String gives the mean to three digits, or whole, and the margin as exactly.
func (e Estimate) String() string {
	decimals := 0
	for scaled := math.Abs(e.Mean); scaled < 100 && scaled > 0 && decimals < 9; scaled *= 10 {
		decimals++
	}
	text := strconv.FormatFloat(e.Mean, 'f', decimals, 64)
	if e.Margin > 0 {
		text += " ± " + strconv.FormatFloat(e.Margin, 'f', decimals, 64)
	}
	return text
}
