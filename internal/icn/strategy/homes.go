package strategy

import (
	"encoding/binary"
	"hash/fnv"
	"math"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// leastOriginDelay is the least that an origin counts as lying beyond its
// egress. However near it is, a request to it costs more than its delay.
const leastOriginDelay = 25 * time.Millisecond

// ToOrigin returns the round trip to the origins behind an egress.
func (egress Distance) ToOrigin() time.Duration {
	return egress.Delay + max(egress.Beyond, leastOriginDelay)
}

// Member is a router that offers its storage to the pool.
type Member struct {
	Node    transport.NodeName
	Storage int64
	// Delay is the round trip from the ingress.
	Delay time.Duration
	// Since is when it joined, in milliseconds since 1970, or 0 if that is not known.
	Since int64
	seed  uint64
}

// NewMember returns a member whose share depends only on its name and storage.
func NewMember(node transport.NodeName, storage int64, delay time.Duration) Member {
	name := fnv.New64a()
	_, _ = name.Write([]byte(node)) // a hash takes every write
	return Member{Node: node, Storage: storage, Delay: delay, seed: Mix(name.Sum64())}
}

// Pool is the members that one ingress can use.
type Pool []Member

// Homes are a chunk's home, and the router that would be its home without that one.
type Homes struct{ First, Second transport.NodeName }

// Homes picks by weighted rendezvous hash, so that a member who comes or goes
// moves only its own chunks. It leaves out those that are farther than the origin.
func (pool Pool) Homes(url manifest.ID, index int64, toOrigin time.Duration) Homes {
	return pool.HomesOf(KeyOf(url, index), toOrigin)
}

// Key is what the homes of a chunk follow from.
type Key uint64

// KeyOf returns the key of one chunk of a URL. Its manifests have that of the first.
func KeyOf(url manifest.ID, index int64) Key {
	return Key(Mix(binary.LittleEndian.Uint64(url[:]) + Mix(uint64(index))))
}

// HomesOf is Homes for a key.
func (pool Pool) HomesOf(key Key, toOrigin time.Duration) Homes {
	var homes Homes
	var best, second float64
	for i := range pool {
		member := &pool[i]
		uniform := (float64(Mix(uint64(key)^member.seed)>>11) + 0.5) / (1 << 53)
		weight := float64(member.Storage)
		// The score is below weight/(1-uniform), which spares most logarithms.
		if member.Delay > toOrigin || weight <= second*(1-uniform) {
			continue
		}
		score := weight / -math.Log(uniform)
		switch {
		case score > best:
			homes = Homes{First: member.Node, Second: homes.First}
			best, second = score, best
		case score > second:
			homes.Second, second = member.Node, score
		}
	}
	return homes
}

// TypicalStorage returns the storage of the member that is the home of the median chunk, or 0 without any.
func (pool Pool) TypicalStorage() int64 {
	var sizes []int64
	var below float64
	for _, member := range pool {
		sizes = append(sizes, member.Storage)
		below += float64(member.Storage) / 2
	}
	slices.Sort(sizes)
	for _, size := range sizes {
		below -= float64(size)
		if below <= 0 {
			return size
		}
	}
	return 0
}

// Anywhere is a distance to the origin that leaves no member out.
const Anywhere = time.Duration(math.MaxInt64)

// FormerHomes returns the members that were the home of a key before the latest was, and so on back.
func (pool Pool) FormerHomes(key Key, latest transport.NodeName) (formers []transport.NodeName) {
	older := slices.Clone(pool)
	for {
		at := slices.IndexFunc(older, func(m Member) bool { return m.Node == latest })
		if at < 0 {
			return formers
		}
		since := older[at].Since
		older = slices.DeleteFunc(older, func(m Member) bool { return m.Since >= since })
		if len(older) == 0 {
			return formers
		}
		latest = older.HomesOf(key, Anywhere).First
		formers = append(formers, latest)
	}
}

// PoolOf returns the members that some routes lead to.
func PoolOf(routes []routing.Route) (pool Pool) {
	for _, route := range routes {
		member := NewMember(route.Node, route.Storage, route.Delay)
		member.Since = route.Since
		pool = append(pool, member)
	}
	return pool
}
