// Package eviction decides what a store keeps, live and in the simulator. It knows
// nothing of routes or of what the entries hold, and has no clock of its own.
package eviction

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

// Store is what others may know of a cache.
type Store interface {
	Capacity() int64
	Has(id manifest.ID) bool
	// Victims are the entries that so many more bytes would evict.
	Victims(bytes int64) []manifest.ID
	// Residence is how long entries lately stayed, or 0 if none has left.
	Residence() time.Duration
	// Crowded reports whether the store has ever lacked room.
	Crowded() bool
}

// Rule tells a cache, which evicts from the front of a queue, what to move and what to admit.
type Rule interface {
	// Asked sees each lookup, and reports whether a hit goes to the back of the queue.
	Asked(id manifest.ID) bool
	Admits(candidate, victim manifest.ID) bool
}

// Standing is what a copy is to the node that might keep it.
type Standing byte

// The standings.
const (
	// Own copies are always admitted. They have no home before them and the origin, or are sure to be asked for again.
	Own Standing = iota
	// AtHome copies are always admitted too, and are found without a record at the NRS.
	AtHome
	// Away copies are on the way to their home. Their first request does not
	// count, or chunks that are wanted once would crowd out the router's own share.
	Away
	// Near copies are an ingress's, of what has a home. They must be worth more than what they displace.
	Near
	// Spare copies stand in if their home is lost. They take only free room, and leave before any other.
	Spare
)

// AlwaysAdmitted reports whether a refusal would send the next request to the origin.
func (s Standing) AlwaysAdmitted() bool { return s == Own || s == AtHome }

// NeedsRecord reports whether such a copy can be found only through the NRS.
func (s Standing) NeedsRecord() bool { return s != AtHome && s != Spare }

// Claim is the case for keeping a copy at one node.
type Claim struct {
	// Saving is the delay that each hit saves. With none, the copy is neither counted nor kept.
	Saving   time.Duration
	Standing Standing
	// Index marks the manifest of a chunked object, which must outlive the chunks.
	Index bool
	// Live marks a new segment of a live stream.
	Live  bool
	Quota manifest.Quota
}

// ForLive returns the claim to a new segment of a live stream, which other viewers will ask for in a moment.
func (c Claim) ForLive() Claim {
	c.Live, c.Saving = true, max(c.Saving, time.Millisecond) // also between the home and the egress
	if c.Standing != AtHome {
		c.Standing = Own
	}
	return c
}

// Pointless reports whether a copy is not kept even where there is room.
func (c Claim) Pointless(r Record) bool { return c.Saving == 0 || c.Standing == Away && r.First() }

// Name names a Rule. The empty name keeps by worth instead.
type Name string

// The names.
const (
	ByWorth Name = ""
	LRU     Name = "lru"
)

func rules() map[Name]func(entries int64) Rule {
	return map[Name]func(int64) Rule{
		LRU:       func(int64) Rule { return LeastRecent() },
		"fifo":    func(int64) Rule { return queue{} },
		"tinylfu": func(entries int64) Rule { return newTinyLFU(entries) },
	}
}

// Names lists the rules.
func Names() (names []string) {
	for name := range rules() {
		names = append(names, string(name))
	}
	slices.Sort(names)
	return names
}

// UnmarshalText accepts the names of the rules.
func (n *Name) UnmarshalText(text []byte) error {
	*n = Name(strings.ToLower(string(text)))
	if rules()[*n] == nil {
		return fmt.Errorf("%q is not one of %s", text, strings.Join(Names(), ", "))
	}
	return nil
}

// New returns the rule for a cache of about so many entries. Without a name, that is LRU.
func (n Name) New(entries int64) Rule { return rules()[cmp.Or(n, LRU)](entries) }
