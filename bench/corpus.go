//go:build linux

package main

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/iecdn/iecdn/internal/base/units"
)

// content is what an object is made of.
type content string

const (
	randomBytes content = ""
	html        content = ".html"
)

func (c content) String() string {
	return map[content]string{randomBytes: "random bytes", html: "text"}[c]
}

// page returns HTML of made-up words, which shrinks to about a third, as real pages do.
func page(size units.Size, seed int) []byte {
	random := rand.New(rand.NewPCG(uint64(seed), uint64(size)))
	words := rand.NewZipf(random, 1.2, 2, 5000)
	var b bytes.Buffer
	for b.Len() < int(size) {
		fmt.Fprintf(&b, `<li class="item"><a href="/articles/%d">`, random.IntN(100000))
		for range 3 + random.IntN(20) {
			word := words.Uint64()
			fmt.Fprint(&b, strconv.FormatUint(word*2654435761%(1<<(15+word%5*6)), 36), " ")
		}
		b.WriteString("</a></li>\n")
	}
	return b.Bytes()[:size]
}

const smallest, largest = units.KiB, 4 * units.MiB

// drawSizes draws one size from each of some equal steps of the logarithm, the largest first.
func (l *lab) drawSizes() (sizes []units.Size) {
	if l.size > 0 {
		return []units.Size{l.size}
	}
	random := rand.New(rand.NewPCG(l.seed, 0))
	for step := l.points - 1; step >= 0; step-- {
		place := (float64(step) + random.Float64()) / float64(l.points)
		size := units.Size(float64(smallest) * math.Pow(float64(largest/smallest), place))
		sizes = append(sizes, size/units.KiB*units.KiB)
	}
	return sizes
}

// drawMix returns objects of lognormal sizes around 22 KiB, of whose small ones 40% are text.
func (l *lab) drawMix() (objects []object) {
	const count, median, spread, small = 1024, 22 * units.KiB, 1.5, 256 * units.KiB
	random := rand.New(rand.NewPCG(l.seed, 1))
	for seed := range count {
		size := units.Size(float64(median) * math.Exp(spread*random.NormFloat64()))
		o := object{size: min(max(size, 100), largest), seed: seed}
		if o.size < small && random.Float64() < 0.4 {
			o.kind = html
		}
		objects = append(objects, o)
	}
	return objects
}
