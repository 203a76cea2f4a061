package strategy

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

// parts are what a strategy is made from.
type parts struct {
	View
	Choice
	random *rand.Rand
}

// SelectionName is a name in the table of selections.
type SelectionName string

// PlacementName is a name in the table of placements.
type PlacementName string

// DiscoveryName is a name in the table of discoveries.
type DiscoveryName string

func selections() map[SelectionName]func(parts) Selection {
	return map[SelectionName]func(parts) Selection{
		"nearest": func(parts) Selection { return nearest{} },
		"ers":     func(p parts) Selection { return ers{weights(p.Judgements)} },
		"l2":      func(parts) Selection { return leastLoaded{} },
		"random":  func(p parts) Selection { return anyReplica{p.random} },
	}
}

func placements() map[PlacementName]func(parts) Placement {
	return map[PlacementName]func(parts) Placement{
		Pooled:        func(parts) Placement { return everywhere{} }, // the store decides
		"lce":         func(parts) Placement { return everywhere{} },
		"lcd":         func(parts) Placement { return copyDown{} },
		"probcache":   func(p parts) Placement { return probCache{view: p, random: p.random} },
		"betweenness": func(p parts) Placement { return mostCentral{view: p} },
		"wave":        func(parts) Placement { return wave{served: recent.New[manifest.ID, uint8](tableSize)} },
		"magic":       func(p parts) Placement { return &magic{newPopularity(p)} },
		"cac":         func(p parts) Placement { return newCAC(p) },
		"plabc":       func(p parts) Placement { return newPLABC(p) },
		"sado":        func(p parts) Placement { return sadoPlacement{view: p} },
	}
}

func discoveries() map[DiscoveryName]func(parts) Discovery {
	return map[DiscoveryName]func(parts) Discovery{
		"nrs":              func(parts) Discovery { return onPath{} },
		"onpath":           func(parts) Discovery { return onPath{} },
		"sado":             func(p parts) Discovery { return newSADORoutes(p) },
		"probe-pit":        func(p parts) Discovery { return newProbes(p, (*probes).mostPending) },
		"probe-fib":        func(p parts) Discovery { return newProbes(p, (*probes).farthest) },
		"probe-sequential": func(p parts) Discovery { return newProbes(p, (*probes).inTurn) },
		"probe-random":     func(p parts) Discovery { return newProbes(p, (*probes).atRandom) },
		"probe-none": func(p parts) Discovery {
			return newProbes(p, func(*probes) manifest.ID { return manifest.ID{} })
		},
	}
}

// Choice names one strategy for each decision. Empty names mean the defaults.
type Choice struct {
	Selection SelectionName `yaml:"selection"`
	Placement PlacementName `yaml:"placement"`
	Discovery DiscoveryName `yaml:"discovery"`
	Eviction  eviction.Name `yaml:"eviction"`
	// Judgements compare ERS's terms: hops with load, hops with queueing, and load with queueing.
	Judgements []float64 `yaml:"ers_judgements"`
}

// OrDefaults fills in the empty names. The pool brings its own eviction and
// finds copies through the NRS, so a choice of those implies another placement.
func (c Choice) OrDefaults() Choice {
	c.Selection = cmp.Or(c.Selection, "nearest")
	c.Discovery = cmp.Or(c.Discovery, "nrs")
	if c.Placement == "" && c.Eviction == "" && c.Discovery == "nrs" {
		c.Placement = Pooled
	}
	if c.Placement != Pooled {
		c.Placement = cmp.Or(c.Placement, "lce")
		c.Eviction = cmp.Or(c.Eviction, "lru")
	}
	return c
}

// String lists the names as the config's keys and values.
func (c Choice) String() string {
	text := fmt.Sprintf("selection: %s, placement: %s, discovery: %s", c.Selection, c.Placement, c.Discovery)
	if c.Eviction != "" {
		text += ", eviction: " + string(c.Eviction)
	}
	return text
}

// Pools reports whether the choice is the pool.
func (c Choice) Pools() bool { return c.OrDefaults().Placement == Pooled }

// Classic returns the choice with copies everywhere, unless it names a placement.
func (c Choice) Classic() Choice {
	c.Placement = cmp.Or(c.Placement, "lce")
	return c
}

// Validate checks the judgements. Names are checked as they are read.
func (c *Choice) Validate() error {
	if c.Placement == Pooled && c.Eviction != "" {
		return errors.New("the placement pool keeps by worth, and takes no eviction")
	}
	if len(c.Judgements) > 0 &&
		(len(c.Judgements) != 3 || slices.Min(c.Judgements) < 0.1 || slices.Max(c.Judgements) > 9) {
		return errors.New("ers_judgements must be three numbers from 0.1 to 9")
	}
	return nil
}

// Resolves reports whether routers register with the NRS, and ingresses ask it.
func (c Choice) Resolves() bool { return c.OrDefaults().Discovery == "nrs" }

// Keeps returns how the stores of the choice evict.
func (c Choice) Keeps() eviction.Name { return c.OrDefaults().Eviction }

func read[N ~string, S any](name *N, text []byte, table map[N]S) error {
	*name = N(strings.ToLower(string(text)))
	if !slices.Contains(names(table), string(*name)) {
		return fmt.Errorf("%q is not one of %s", text, strings.Join(names(table), ", "))
	}
	return nil
}

func names[N ~string, S any](table map[N]S) (list []string) {
	for name := range table {
		list = append(list, string(name))
	}
	slices.Sort(list)
	return list
}

// Names lists the strategies for each decision, by its config key.
func Names() map[string][]string {
	return map[string][]string{
		"selection": names(selections()),
		"placement": names(placements()),
		"discovery": names(discoveries()),
		"eviction":  eviction.Names(),
	}
}

// Set gives one decision, named by its config key, a strategy.
func (c *Choice) Set(decision, name string) error {
	target, known := map[string]encoding.TextUnmarshaler{"selection": &c.Selection, "placement": &c.Placement,
		"discovery": &c.Discovery, "eviction": &c.Eviction}[decision]
	if !known {
		return fmt.Errorf("%q is not selection, placement, discovery or eviction", decision)
	}
	return target.UnmarshalText([]byte(name))
}

// UnmarshalText accepts the names in the table.
func (n *SelectionName) UnmarshalText(text []byte) error { return read(n, text, selections()) }

// UnmarshalText accepts the names in the table.
func (n *PlacementName) UnmarshalText(text []byte) error { return read(n, text, placements()) }

// UnmarshalText accepts the names in the table.
func (n *DiscoveryName) UnmarshalText(text []byte) error { return read(n, text, discoveries()) }
