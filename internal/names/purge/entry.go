// Package purge is the purge log as gateways see it: its entries, and an index
// that says what they mean for a manifest. It does no I/O.
package purge

import (
	"errors"
	"fmt"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// Retained is how many entries the log keeps.
	Retained = 200_000
	// MaxBatch is the most entries in one call to the NRS.
	MaxBatch = 1000
	// MaxBatchBytes bounds their values together.
	MaxBatchBytes = 512 << 10
	// MaxValue is the length of the longest URL, prefix or tag.
	MaxValue = 33 << 10
)

// Kind is what an entry's value is matched against.
type Kind byte

// The kinds of entry.
const (
	URL    Kind = 'u'
	Prefix Kind = 'p'
	Tag    Kind = 't'
)

// Mode is what an entry does to the objects that it matches.
type Mode byte

// The modes of an entry.
const (
	// Hard objects are fetched anew.
	Hard Mode = 'h'
	// Soft objects are revalidated.
	Soft Mode = 's'
	// Changed is Hard for a URL that an unsafe method has changed. When such
	// an entry leaves the log, older objects of its URL need only be revalidated.
	Changed Mode = 'c'
)

// Entry is one purge. URLs and prefixes have no scheme, so they match both.
type Entry struct {
	Mode  Mode
	Kind  Kind
	Value string
}

// Encode returns the entry as it is stored and sent: mode, kind, value.
func (e Entry) Encode() string { return string([]byte{byte(e.Mode), byte(e.Kind)}) + e.Value }

// Decode reads what Encode wrote.
func Decode(text string) (Entry, error) {
	if len(text) < 3 || len(text) > 2+MaxValue {
		return Entry{}, errors.New("purge entry of an impossible size")
	}
	if !strings.Contains("hsc", text[:1]) || !strings.Contains("upt", text[1:2]) {
		return Entry{}, fmt.Errorf("purge entry of unknown mode or kind %q", text[:2])
	}
	return Entry{Mode(text[0]), Kind(text[1]), text[2:]}, nil
}

// WithoutScheme returns the value that matches a URL. What follows a space tells apart the routes of one URL.
func WithoutScheme(url string) string {
	url, _, _ = strings.Cut(url, " ")
	if _, rest, ok := strings.Cut(url, "://"); ok {
		return rest
	}
	return url
}

// Fit returns how many of the entries, from the first, fit in one batch.
func Fit(entries []Entry) int {
	size := 0
	for i, e := range entries {
		size += len(e.Value)
		if i == MaxBatch || size > MaxBatchBytes {
			return i
		}
	}
	return len(entries)
}

// Floor tells of the entries that have left the log.
type Floor struct {
	// Dropped is the last one to leave, and Hard the last hard one.
	Dropped, Hard uint64
}

// Batch is a stretch of the log.
type Batch struct {
	Head  manifest.Position
	Floor Floor
	// Entries follow the entry numbered After.
	After   uint64
	Entries []Entry
	// Mark is that of the last entry, or without entries that of the one numbered After.
	Mark Mark
}

// Mark tells an entry from another that got the same number after the log was
// set back, as by a failover to a replica that lagged. Zero means unknown.
type Mark uint64

// Place is a position, and the mark of the entry that was seen there.
type Place struct {
	manifest.Position
	Mark Mark
}

// End returns the place that a reader has reached with the batch.
func (b *Batch) End() Place {
	return Place{manifest.Position{Epoch: b.Head.Epoch, Seq: b.After + uint64(len(b.Entries))}, b.Mark}
}
