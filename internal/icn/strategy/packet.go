package strategy

import (
	"math"
	"slices"

	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// MaxProviders bounds each list of nodes in a packet.
const MaxProviders = 5

// Packet is an interest for a chunk or, from the node that answers it on, its data.
type Packet struct {
	ID   manifest.ID
	Dest transport.NodeName
	Fields
}

// PacketOf reads an interest.
func PacketOf(in *transport.Interest) *Packet { return &Packet{in.ID, in.Dest, Decode(in.Fields)} }

// Fields travel with a packet. Data starts with those of its interest.
type Fields struct {
	// Object is an opaque tag for the version that has Count chunks. This one has Size bytes.
	Object             uint64
	Index, Count, Size int64

	// Hops counts the routers that the interest has passed, Caches those with a
	// store, and Capacity their bytes. From is the last node that it left.
	Hops, Caches int64
	Capacity     float64
	From         transport.NodeName
	// Keeper is the position of the router that is to keep the chunk, for its Score and Hash.
	Keeper      int64
	Score, Hash float64
	// Detour counts the detours that the interest may still take, this one included.
	Detour int64
	// Others are replicas that a router may ask instead.
	Others []transport.NodeName
	// Providers hold the chunk named Probe.
	Probe     manifest.ID
	Providers []transport.NodeName

	// Server is the router that answered, or empty for an egress.
	Server transport.NodeName
	// Links counts what the data has crossed, and Passed the routers with a
	// store among them. Above is the capacity of the node that it last left.
	Links, Passed    int64
	Above            float64
	LoadSum, LoadMax float64
	// Popularity is the chunk's share of the requests at the server.
	Popularity float64
	// Marked is 1 if the next router with a store is to keep the chunk.
	Marked int64
	// Bidder has made the best offer so far, of Utility.
	Bidder  transport.NodeName
	Utility float64

	// unknown are the fields of strategies that this release does not have.
	unknown []byte
}

// Every field is optional, so its type is even: that of a list's first member, plus two for each place.
const (
	typeObject    tlv.Type = 2
	typeProbe     tlv.Type = 4
	typeOther     tlv.Type = 6
	typeProvider  tlv.Type = 8
	firstName     tlv.Type = 16
	firstInteger  tlv.Type = 32
	firstFraction tlv.Type = 80

	maxUnknown = 2048
)

func (f *Fields) lists() ([]*transport.NodeName, []*int64, []*float64) {
	return []*transport.NodeName{&f.From, &f.Server, &f.Bidder},
		[]*int64{&f.Index, &f.Count, &f.Size, &f.Hops, &f.Caches, &f.Keeper, &f.Detour, &f.Links, &f.Passed, &f.Marked},
		[]*float64{&f.Capacity, &f.Score, &f.Hash, &f.Above, &f.LoadSum, &f.LoadMax, &f.Popularity, &f.Utility}
}

// Encode returns the fields as they ride in an interest or a head.
func (f *Fields) Encode() []byte {
	w := tlv.Writer{B: append(make([]byte, 0, 128), f.unknown...)}
	w.Uint(typeObject, f.Object)
	if f.Probe != (manifest.ID{}) {
		w.Bytes(typeProbe, f.Probe[:])
	}
	for _, node := range f.Others {
		w.String(typeOther, string(node))
	}
	for _, node := range f.Providers {
		w.String(typeProvider, string(node))
	}
	names, integers, fractions := f.lists()
	for i, name := range names {
		w.String(firstName+tlv.Type(2*i), string(*name))
	}
	for i, n := range integers {
		w.Int(firstInteger+tlv.Type(2*i), *n)
	}
	for i, x := range fractions {
		w.Uint(firstFraction+tlv.Type(2*i), math.Float64bits(*x))
	}
	return w.B
}

// Decode reads fields. They are hints, so malformed ones read as none.
func Decode(b []byte) (f Fields) {
	names, integers, fractions := f.lists()
	r := tlv.NewReader(b)
	place := func(first tlv.Type, n int) (int, bool) {
		return int(r.Type-first) / 2, r.Type%2 == 0 && r.Type >= first && r.Type < first+tlv.Type(2*n)
	}
	name := func() transport.NodeName { return transport.NodeName(r.String(transport.MaxNodeName)) }
	for r.Next() {
		if i, ok := place(firstName, len(names)); ok {
			*names[i] = name()
		} else if i, ok := place(firstInteger, len(integers)); ok {
			*integers[i] = r.Int(1 << 48)
		} else if i, ok := place(firstFraction, len(fractions)); ok {
			if x := math.Float64frombits(r.Uint()); x > 0 && x < 1e100 {
				*fractions[i] = x
			}
		} else if r.Type == typeObject {
			f.Object = r.Uint()
		} else if r.Type == typeProbe {
			r.Fixed(f.Probe[:])
		} else if r.Type == typeOther {
			f.Others = withProvider(f.Others, name())
		} else if r.Type == typeProvider {
			f.Providers = withProvider(f.Providers, name())
		} else if w := (tlv.Writer{B: f.unknown}); len(w.B)+len(r.Value) < maxUnknown {
			w.Field(r.Type, r.Value)
			f.unknown = w.B
		}
	}
	if r.Err() != nil {
		return Fields{}
	}
	return f
}

// withProvider adds to a copy of a list, since packets share them.
func withProvider(list []transport.NodeName, node transport.NodeName) []transport.NodeName {
	if len(list) >= MaxProviders || node == "" || slices.Contains(list, node) {
		return list
	}
	return append(slices.Clip(list), node)
}

func without(list []transport.NodeName, node transport.NodeName) []transport.NodeName {
	return slices.DeleteFunc(slices.Clone(list), func(other transport.NodeName) bool { return other == node })
}
