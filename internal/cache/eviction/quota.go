package eviction

import "github.com/iecdn/iecdn/manifest"

// Held counts the bytes of each tag that has a quota. The zero value is ready.
type Held map[uint16]int64

// Add counts so many more bytes, or fewer.
func (h *Held) Add(quota manifest.Quota, bytes int64) {
	if quota.Percent == 0 {
		return
	}
	if *h == nil {
		*h = make(Held)
	}
	(*h)[quota.Tag] += bytes
}

// Fits reports whether so many more bytes stay within a quota of a store's size.
func (h *Held) Fits(quota manifest.Quota, bytes, size int64) bool {
	return quota.Percent == 0 || (*h)[quota.Tag]+bytes <= size/100*int64(quota.Percent)
}

// quotaDraws bounds the search for a sample of one tag's copies.
const quotaDraws = 64 * VictimSample

// keepQuota has a newcomer that would overrun its quota displace copies of its own tag.
func (w *worthy[V]) keepQuota(quota manifest.Quota, bytes int64, worth float64) bool {
	for !w.held.Fits(quota, bytes, w.size) {
		victim, least := manifest.ID{}, worth
		for draws, found := 0, 0; draws < quotaDraws && found < VictimSample && len(w.copies) > 0; draws++ {
			kept := &w.copies[w.random.IntN(len(w.copies))]
			if kept.claim.Quota.Percent == 0 || kept.claim.Quota.Tag != quota.Tag {
				continue
			}
			found++
			if its := w.worthOf(&kept.keptCase); its < least {
				victim, least = kept.id, its
			}
		}
		if least == worth {
			return false
		}
		w.Remove(victim)
	}
	return true
}
