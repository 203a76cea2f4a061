package upstream

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"slices"

	"github.com/iecdn/iecdn/manifest"
)

// digestBlock is how many bytes one tag of a keyed digest covers.
const digestBlock = 8 << 10

// digester makes the digest of one chunk. A keyed one is the SHA-256 of the GMAC tags of the chunk's blocks, which
// takes a fifth of the time. Its key is the random version, which no origin learns, so none can aim at a collision.
type digester struct {
	hash hash.Hash
	// mac is nil for a plain SHA-256.
	mac    cipher.AEAD
	blocks uint64
	// rest is the start of a block that is not whole yet.
	rest  []byte
	nonce [12]byte
	tag   [16]byte
}

func newDigester(m *manifest.Manifest) *digester {
	d := &digester{hash: sha256.New()}
	if !m.KeyedDigests {
		return d
	}
	block, err := aes.NewCipher(m.Version[:])
	if err == nil {
		d.mac, err = cipher.NewGCM(block)
	}
	if err != nil {
		panic(fmt.Sprint("upstream: a 16-byte key was refused: ", err))
	}
	return d
}

func (d *digester) add(content []byte) {
	if d.mac == nil {
		d.hash.Write(content)
		return
	}
	if len(d.rest) > 0 {
		n := min(len(content), digestBlock-len(d.rest))
		d.rest, content = append(d.rest, content[:n]...), content[n:]
		if len(d.rest) < digestBlock {
			return
		}
		d.addBlocks(d.rest)
	}
	whole := len(content) - len(content)%digestBlock
	d.addBlocks(content[:whole])
	d.rest = append(d.rest[:0], content[whole:]...)
}

func (d *digester) addBlocks(content []byte) {
	for block := range slices.Chunk(content, digestBlock) {
		binary.BigEndian.PutUint64(d.nonce[4:], d.blocks)
		d.blocks++
		d.hash.Write(d.mac.Seal(d.tag[:0], d.nonce[:], nil, block))
	}
}

func (d *digester) sum() manifest.Digest {
	d.addBlocks(d.rest)
	return manifest.Digest(d.hash.Sum(nil))
}

// digestOf is for a chunk that is at hand as a whole.
func digestOf(m *manifest.Manifest, content []byte) manifest.Digest {
	d := newDigester(m)
	d.add(content)
	return d.sum()
}
