package sharing

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

// A 304 updates the headers as the origin sent them, and all rules then run again. These notes lead back there.
const (
	// noteChanged names the headers that are not the last response's own.
	noteChanged = httpcache.NotePrefix + "Changed"
	// noteWas is one line that the response had under such a name.
	noteWas = httpcache.NotePrefix + "Was"
)

func limitsSharing(f manifest.Field) bool {
	return httpcache.StatesFreshness(f) && !httpcache.IsNote(f) || f.Is("Vary")
}

func (s *shaped) noteChanges() {
	changed := slices.Clone(s.carried)
	for _, h := range []manifest.Header{s.origins, s.header} {
		for _, f := range h {
			if limitsSharing(f) && !slices.ContainsFunc(changed, f.Is) && !sameLines(s.origins, s.header, f.Name) {
				changed = append(changed, f.Name)
			}
		}
	}
	if len(changed) == 0 {
		return
	}
	s.header = s.header.With(noteChanged, strings.Join(changed, ","))
	for _, f := range s.origins {
		if limitsSharing(f) && slices.ContainsFunc(changed, f.Is) {
			s.header = append(s.header, manifest.Field{Name: noteWas, Value: f.Name + ":" + f.Value})
		}
	}
}

func sameLines(a, b manifest.Header, name string) bool {
	valueA, inA := a.Joined(name)
	valueB, inB := b.Joined(name)
	return valueA == valueB && inA == inB
}

// asItCame undoes shape for stored headers, as far as sharing depends on them.
func (s *shaped) asItCame(stored manifest.Header) manifest.Header {
	h := httpcache.WithoutNotes(stored)
	if s.Relayed { // the ingress repeats all notes in its 304
		return h
	}
	h = h.Without(strings.Split(stored.Get(noteChanged), ",")...)
	for _, f := range stored {
		if name, value, _ := strings.Cut(f.Value, ":"); f.Is(noteWas) {
			h = append(h, manifest.Field{Name: name, Value: value})
		}
	}
	return h
}

// withTagsNoted notes each tag that a response on the way had and h does not show, so that a purge finds it.
func (s *shaped) withTagsNoted(h manifest.Header) manifest.Header {
	digests := slices.Collect(purge.TagDigests(s.origins))
	for _, r := range s.Redirects {
		digests = slices.AppendSeq(digests, purge.TagDigests(r.Header))
	}
	if s.Confirmed != nil && !slices.ContainsFunc(s.Header, purge.HoldsTags) {
		digests = slices.AppendSeq(digests, purge.TagDigests(s.Confirmed.Header))
	}
	if len(digests) == 0 {
		return h
	}
	h = h.Without(purge.TagsNote)
	shown := slices.Sorted(purge.TagDigests(h))
	slices.Sort(digests)
	hidden := slices.DeleteFunc(slices.Compact(digests), func(digest string) bool {
		_, found := slices.BinarySearch(shown, digest)
		return found
	})
	if len(hidden) == 0 {
		return h
	}
	return append(h, manifest.Field{Name: purge.TagsNote, Value: strings.Join(hidden, " ")})
}
