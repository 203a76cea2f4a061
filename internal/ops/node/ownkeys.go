package node

import (
	"os"
	"path/filepath"
	"slices"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// ownKeys are those that a node has made for itself, for as long as it is given none.
type ownKeys struct {
	network keyfile.Key
	// content is empty if the node has never lacked a content key.
	content []keyfile.Key
}

// openOwnKeys keeps the content key in the data directory, so that what is stored there can be opened again.
func (n *Node) openOwnKeys(c *config.Config) error {
	n.ownKeys.network = keyfile.New()
	if c.Role != config.Node {
		return nil
	}
	path := filepath.Join(n.dataDir, "own-content.key")
	if _, err := os.Stat(path); err == nil && n.dataDir != "" {
		n.ownKeys.content, err = keyfile.Read(path, keyfile.Content)
		return err
	}
	if len(c.Secrets.ContentKeys) > 0 {
		return nil
	}
	if n.dataDir != "" && keyfile.Create(path, keyfile.Content) == nil { // else the disk is named as failing
		return n.openOwnKeys(c)
	}
	n.ownKeys.content = []keyfile.Key{keyfile.New()}
	return nil
}

func (k *ownKeys) networkKeys(c *config.Config) []transport.Key {
	if len(c.Secrets.NetworkKeys) == 0 {
		return []transport.Key{k.network}
	}
	return convert[transport.Key](c.Secrets.NetworkKeys)
}

// contentKeys seals with the config's, and opens with the node's own too.
func (k *ownKeys) contentKeys(c *config.Config) []chunker.Key {
	return convert[chunker.Key](slices.Concat(c.Secrets.ContentKeys, k.content))
}

// resealing returns a store that seals anew what is under the node's own key, once it has one that peers share.
func (k *ownKeys) resealing(held routerStore, codec *chunker.Codec, buffers *buffer.Pool) routerStore {
	if len(k.content) == 0 {
		return held
	}
	return resealer{held, codec, buffers}
}

type resealer struct {
	routerStore
	codec   *chunker.Codec
	buffers *buffer.Pool
}

func (r resealer) Get(id manifest.ID) *blob.Blob { return r.Find(id, eviction.Claim{}) }

func (r resealer) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	b := r.routerStore.Find(id, claim)
	if b == nil || !r.codec.HasLastKey(b.State().Segments[0].Data) {
		return b
	}
	defer b.Release()
	for _, purpose := range []chunker.Purpose{chunker.ForChunk, chunker.ForManifest} {
		if sealed := r.reseal(id, purpose, b.State()); sealed != nil {
			r.Put(id, sealed)
			return sealed
		}
	}
	r.Delete(id) // the manifest of a further variant, which is bound to its URL
	return nil
}

func (r resealer) reseal(id manifest.ID, purpose chunker.Purpose, old blob.State) *blob.Blob {
	opener, sealer := r.codec.Opener(purpose, id, 0), r.codec.Sealer(purpose, id, true)
	scratch := r.buffers.Get(chunker.MaxSegment)
	defer scratch.Release()
	b := blob.New()
	b.Start(old.Meta)
	for _, s := range old.Segments {
		content, span, err := opener.Open(scratch.B[:0], s.Data)
		if err != nil {
			return nil
		}
		b.Append(blob.Segment{Span: span, Data: sealer.Seal(nil, content, span.Last)})
	}
	b.Finish()
	return b
}
