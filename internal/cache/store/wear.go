package store

import "time"

// wearBurst is the part of a day's writes that may be saved up.
const wearBurst = 1.0 / 24

// wear holds a disk to so many bytes written a day. The zero value is no limit. It belongs to the disk's lock.
type wear struct {
	perDay, saved float64
	at            time.Time
}

// allows leaves half of what can be saved up to those that have been asked for again.
func (w *wear) allows(bytes int64, first bool) bool {
	if w.perDay == 0 {
		return true
	}
	now, most := time.Now(), w.perDay*wearBurst
	w.saved = min(most, w.saved+w.perDay*now.Sub(w.at).Hours()/24)
	w.at = now
	if first {
		return w.saved-float64(bytes) >= most/2
	}
	return w.saved > 0
}

func (w *wear) spend(bytes int64) { w.saved -= float64(bytes) }
