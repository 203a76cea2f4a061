package routing

// NodeKeys is what one node says about former keys: the cache keys by which earlier releases name some objects.
type NodeKeys uint8

// These numbers are sent in link state. Any other counts as MayHoldFormerKeys.
const (
	// EarlierRelease is a node that says nothing, and knows only the former keys.
	EarlierRelease NodeKeys = 0
	// MayHoldFormerKeys is a node that has a disk from an earlier release, or has shared a network with one.
	MayHoldFormerKeys NodeKeys = 1
	// HoldsNoFormerKeys is any other node.
	HoldsNoFormerKeys NodeKeys = 2
)

// NetworkKeys sums up the NodeKeys of all reachable nodes. Each value includes what the one before it allows.
type NetworkKeys uint8

const (
	// CurrentKeys says that no node, this one included, holds anything under a former key.
	CurrentKeys NetworkKeys = iota
	// FormerKeysStored says that some node may hold objects under former keys, but no gateway makes new ones.
	FormerKeysStored
	// FormerKeysInUse says that a gateway or a combined node runs an earlier release.
	FormerKeysInUse
)

// networkKeys returns what this node alone implies for the network.
func (s *State) networkKeys() NetworkKeys {
	namesObjects := s.Role != Router || s.Combined
	switch {
	case s.Keys == HoldsNoFormerKeys:
		return CurrentKeys
	case s.Keys == EarlierRelease && namesObjects:
		return FormerKeysInUse
	default:
		return FormerKeysStored
	}
}

// HasEarlierRelease reports whether a reachable node of any role runs an earlier release.
func (t *Table) HasEarlierRelease() bool {
	for _, route := range t.Routes {
		if route.Keys == EarlierRelease {
			return true
		}
	}
	return false
}
