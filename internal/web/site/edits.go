package site

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Edits are headers to set and to remove.
type Edits struct {
	Set    manifest.Header `yaml:"set"`
	Remove []string        `yaml:"remove"`
	// Fill is for requests alone.
	Fill []Filled `yaml:"fill"`
}

// Validate refuses what would break a message.
func (e *Edits) Validate() error { return cmp.Or(e.validateSet(), validateFilled(e.Fill)) }

func (e *Edits) validateSet() error {
	for _, f := range e.Set {
		if !httpguts.ValidHeaderFieldName(f.Name) || !httpguts.ValidHeaderFieldValue(f.Value) ||
			message.OfConnection(f) {
			return fmt.Errorf("header %q can't be set, or has an invalid value", f.Name)
		}
	}
	return nil
}

// Removes reports whether a header is removed. A pattern leaves alone those that decide
// who gets a response and how its bytes are read: for them, the rule must have the name.
func (e *Edits) Removes(f manifest.Field) bool {
	if slices.ContainsFunc(e.Fill, func(filled Filled) bool { return f.Is(filled.Name) }) {
		return false
	}
	if slices.ContainsFunc(e.Remove, f.Is) {
		return true
	}
	return glob.AnyFold(e.Remove, f.Name) && !slices.ContainsFunc(GuardedNames(), f.Is)
}

// GuardedNames are the headers that no pattern removes.
func GuardedNames() []string {
	return []string{"Cache-Control", "CDN-Cache-Control", "Expires", "Vary", "Content-Encoding", "Content-Range"}
}

// Fixes reports whether a header is the same after the edits, whatever it was before.
func (e *Edits) Fixes(name string) bool {
	return e.Set.Has(name) || e.Removes(manifest.Field{Name: name})
}

// Apply returns h with the edits made.
func (e *Edits) Apply(h manifest.Header) manifest.Header {
	if len(e.Remove) > 0 {
		h = slices.DeleteFunc(slices.Clone(h), e.Removes)
	}
	for _, f := range e.Set {
		h = h.With(f.Name, f.Value)
	}
	return h
}

// Vouches reports whether a response's header tells which bytes it has. A fixed value would join those of two versions.
func Vouches(f manifest.Field) bool {
	return f.Is("ETag") || f.Is("Last-Modified") || f.Is("Content-Range")
}
