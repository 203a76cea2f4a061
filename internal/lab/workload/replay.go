package workload

import (
	"iter"
	"math"
	"math/rand/v2"
	"sort"
	"time"
)

const (
	// Records lie in blocks, so that a long log is never copied as it grows.
	blockLength = 1 << 14
	// Ranges are kept in units of the smallest chunk.
	rangeUnit = 64 << 10
	fromEnd   = math.MaxUint32
)

// record is one logged request in 32 bytes.
type record struct {
	at             instant
	client, object uint32
	// first and count are a range, in units. A count of zero is the whole object.
	first, count uint32
	// open says that its date reads both ways.
	open bool
}

// Replay is the requests of logs. Objects and clients are numbered as they first
// appear, so the same traffic gives the same requests however it was written.
type Replay struct {
	blocks []*[blockLength]record
	length int
	sizes  []int64
}

func (p *Replay) at(i int) *record { return &p.blocks[i/blockLength][i%blockLength] }

func (p *Replay) add(r record) {
	if p.length == len(p.blocks)*blockLength {
		p.blocks = append(p.blocks, new([blockLength]record))
	}
	*p.at(p.length) = r
	p.length++
}

// Len implements Workload.
func (p *Replay) Len() int { return p.length }

// Requests implements Workload. The seed decides which clients share an ingress.
func (p *Replay) Requests(seed uint64) iter.Seq[Request] {
	return func(yield func(Request) bool) {
		for i := range p.length {
			r := p.at(i)
			asked := Request{
				At: time.Duration(r.at), Client: rand.NewPCG(seed, uint64(r.client)).Uint64(),
				Object: uint64(r.object), Size: p.sizes[r.object], Length: int64(r.count) * rangeUnit,
			}
			asked.First = min(int64(r.first)*rangeUnit, asked.Size-1)
			if r.first == fromEnd {
				asked.First = max(0, asked.Size-asked.Length)
			}
			asked.Length = min(asked.Length, asked.Size-asked.First)
			if !yield(asked) {
				return
			}
		}
	}
}

type byTime struct{ *Replay }

func (s byTime) Less(i, j int) bool { return s.at(i).at < s.at(j).at }
func (s byTime) Swap(i, j int)      { *s.at(i), *s.at(j) = *s.at(j), *s.at(i) }

// dropEmpty removes the requests for objects that never had a body.
func (p *Replay) dropEmpty() {
	kept := 0
	for i := range p.length {
		if p.sizes[p.at(i).object] > 0 {
			*p.at(kept) = *p.at(i)
			kept++
		}
	}
	p.length = kept
}

// arrange sorts the requests, and numbers objects and clients in that order.
func (p *Replay) arrange(clients int) {
	sort.Stable(byTime{p})
	objectNumbers := numbering{of: make([]uint32, len(p.sizes))}
	clientNumbers := numbering{of: make([]uint32, clients)}
	sizes := make([]int64, len(p.sizes))
	for i := range p.length {
		r := p.at(i)
		size := p.sizes[r.object]
		r.object = objectNumbers.number(r.object)
		r.client = clientNumbers.number(r.client)
		sizes[r.object] = size
	}
	p.sizes = sizes[:objectNumbers.count]
}

// numbering gives out numbers from zero. It stores each plus one.
type numbering struct {
	of    []uint32
	count uint32
}

func (n *numbering) number(old uint32) uint32 {
	if n.of[old] == 0 {
		n.count++
		n.of[old] = n.count
	}
	return n.of[old] - 1
}

// spread counts times from the first, and spreads those of a log with whole seconds over each second.
func (p *Replay) spread() {
	const second = instant(time.Second)
	start, coarse := p.at(0).at, true
	for i := range p.length {
		r := p.at(i)
		r.at = min(r.at-start, 1<<62)
		coarse = coarse && r.at%second == 0
	}
	for from, to := 0, 0; coarse && from < p.length; from = to {
		for to < p.length && p.at(to).at == p.at(from).at {
			to++
		}
		for i := from; i < to; i++ {
			p.at(i).at += second / instant(to-from) * instant(i-from)
		}
	}
}
