// Package chunker cuts a body into segments, compresses and seals them, and
// does the reverse. It knows nothing of HTTP, faces or caches.
package chunker

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/manifest"
)

// Key is a content key.
type Key [32]byte

type (
	keyID [4]byte
	salt  [16]byte
)

type namedKey struct {
	id keyID
	// macs are keyed already, which is half of the work of deriving.
	macs *sync.Pool
	// session is this node's, and known holds the keys of those that have opened something.
	session atomic.Pointer[session]
	known   *recent.Map[sessionID, cipher.AEAD]
}

// Purpose keeps data sealed for one use from being opened for another.
type Purpose byte

// The purposes of sealed data.
const (
	ForChunk    Purpose = 1 // bound to the chunk ID
	ForManifest Purpose = 2 // bound to the ID of the URL
	ForQuery    Purpose = 3 // bound to the interest's ID
	ForUpload   Purpose = 4 // bound to one request: ingress to egress
	ForDownload Purpose = 5 // bound to one request: egress to ingress
)

// Codec holds the content keys. It is safe for concurrent use.
type Codec struct {
	keys    atomic.Pointer[[]*namedKey]
	buffers *buffer.Pool
	encoder *zstd.Encoder
	decoder *zstd.Decoder
}

// NewCodec returns a codec that seals with the first key and opens with any.
func NewCodec(keys ...Key) (*Codec, error) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(buffer.Size))
	if err != nil {
		return nil, err
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(buffer.Size), zstd.WithDecoderConcurrency(0))
	if err != nil {
		return nil, err
	}
	c := &Codec{buffers: new(buffer.Pool), encoder: encoder, decoder: decoder}
	return c, c.SetKeys(keys...)
}

// SetKeys replaces the keys. Sealers and openers in use keep the key they have.
func (c *Codec) SetKeys(keys ...Key) error {
	if len(keys) == 0 {
		return errors.New("chunker: no content key")
	}
	named := make([]*namedKey, len(keys))
	for i, key := range keys {
		named[i] = &namedKey{known: recent.New[sessionID, cipher.AEAD](knownSessions)}
		named[i].macs = &sync.Pool{New: func() any { return hmac.New(sha256.New, key[:]) }}
		named[i].id = keyID(named[i].derive([]byte("iecdn content key id")))
	}
	c.keys.Store(&named)
	return nil
}

// derive overwrites label, if that has room for the result.
func (k *namedKey) derive(label []byte) []byte {
	mac, _ := k.macs.Get().(hash.Hash)
	defer k.macs.Put(mac)
	mac.Reset()
	mac.Write(label)
	return mac.Sum(label[:0])
}

// sealingKey gives each sealing a key of its own, bound to its purpose and ID.
func sealingKey(key *namedKey, s salt, purpose Purpose, id manifest.ID) cipher.AEAD {
	label := make([]byte, 0, 1+len(id)+len(s))
	label = append(label, byte(purpose))
	label = append(label, id[:]...)
	return key.cipherOf(append(label, s[:]...))
}

func (k *namedKey) cipherOf(label []byte) cipher.AEAD {
	block, err := aes.NewCipher(k.derive(label))
	if err != nil {
		panic(fmt.Sprint("chunker: a 32-byte key was refused: ", err))
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(fmt.Sprint("chunker: AES was refused for GCM: ", err))
	}
	return aead
}

// HasLastKey reports whether a segment is sealed with the last of several keys, which is the oldest.
func (c *Codec) HasLastKey(sealed []byte) bool {
	keys := *c.keys.Load()
	return len(keys) > 1 && len(sealed) >= headerSize && keys[len(keys)-1].id == keyID(sealed[keyAt:])
}
