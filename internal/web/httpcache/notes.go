package httpcache

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// NotePrefix starts the names of notes: headers that tell our own caches what they must know of
// a response, and its clients need not. They are stored with it, and go no further than an edge.
const NotePrefix = "Iecdn-Note-"

// The notes that rules of this package read.
const (
	// NoteControl has the directives that the origin has addressed to surrogates.
	NoteControl = NotePrefix + "Control"
	// NoteVary has the origin's Vary, if a site's rule has removed that.
	NoteVary = NotePrefix + "Vary"
	// NoteTarget is a digest of the place to which redirects have led. Validators count only there.
	NoteTarget = NotePrefix + "Target"
)

// IsNote reports whether a header is a note.
func IsNote(f manifest.Field) bool {
	return len(f.Name) > len(NotePrefix) && strings.EqualFold(f.Name[:len(NotePrefix)], NotePrefix)
}

// WithoutNotes returns h itself if it has none.
func WithoutNotes(h manifest.Header) manifest.Header {
	if !slices.ContainsFunc(h, IsNote) {
		return h
	}
	return slices.DeleteFunc(slices.Clone(h), IsNote)
}

// SetOnTheWay reports whether gateways write a request's header, so that it differs from one to the next.
func SetOnTheWay(f manifest.Field) bool {
	return slices.ContainsFunc([]string{
		"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "Via", "CDN-Loop",
		"Iecdn-Request-Id", "Iecdn-Purge-Position", "Iecdn-Connection",
	}, f.Is)
}
