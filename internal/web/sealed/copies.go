package sealed

import "github.com/iecdn/iecdn/internal/cache/blob"

// Copies are what routers may keep of an answer. Either may be nil.
type Copies struct{ Manifest, FirstChunk *blob.Blob }

// Release drops the references to both.
func (c Copies) Release() {
	for _, b := range []*blob.Blob{c.Manifest, c.FirstChunk} {
		if b != nil {
			b.Release()
		}
	}
}
