package purge

import (
	"crypto/sha256"
	"encoding/base64"
	"iter"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// TagsNote is the header that holds the digests of the tags which a response's other headers no longer show.
const TagsNote = "Iecdn-Note-Tags"

// IsTagSeparator reports whether r separates the tags in a header.
func IsTagSeparator(r rune) bool { return r == ' ' || r == ',' || r == '\t' }

// HoldsTags reports whether a response's header is one in which origins list tags.
func HoldsTags(f manifest.Field) bool {
	return slices.ContainsFunc([]string{
		"Surrogate-Key", "Cache-Tag", "Edge-Cache-Tag", "xkey", "X-Magento-Tags",
		"Cache-Tags", "X-Cache-Tags", "Purge-Cache-Tags", "X-Drupal-Cache-Tags",
	}, f.Is)
}

// AnyTagIn returns the tag that every response with a header of that name has. No origin's tag has a space.
func AnyTagIn(header string) string { return "any " + strings.ToLower(header) }

// digestOf stands for a tag, without giving it away. Two tags with one digest are only purged together.
func digestOf(tag string) string {
	sum := sha256.Sum256([]byte(tag))
	return base64.RawURLEncoding.EncodeToString(sum[:6])
}

// TagDigests yields the digests of a response's tags, the noted ones too.
func TagDigests(h manifest.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range h {
			noted := f.Is(TagsNote)
			if !noted && !HoldsTags(f) {
				continue
			}
			if !noted && !yield(digestOf(AnyTagIn(f.Name))) {
				return
			}
			for tag := range strings.FieldsFuncSeq(f.Value, IsTagSeparator) {
				if !noted {
					tag = digestOf(tag)
				}
				if !yield(tag) {
					return
				}
			}
		}
	}
}
