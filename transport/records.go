package transport

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"sync/atomic"
)

// In version 2, TCP carries records under keys from the TLS handshake:
//
//	head length(4) body length(4) AES-GCM of the head, with the body as associated data; body
//
// The head is frames. The body, if there is one, is the rest of the last frame:
// the ciphertext of a sealed segment, which would gain nothing from a second
// cipher. The segment's own header, with the salt of its key, stays in the head.
// A body that nobody keeps before opening its seal needs no second tag either.
const (
	// leftToSealBit, in the body's length, says that the body is no associated data.
	leftToSealBit = 1 << 31

	recordPrefix = 8
	tagSize      = 16
	// hiddenBytes of a sealed frame stay in the head.
	hiddenBytes = 64
	// Smaller frames are not worth a record of their own.
	leastBody = 8 << 10
	maxHead   = 8 << 20
	// recordsPerKey keeps a key well within AES-GCM's limits (RFC 8446 §5.5).
	recordsPerKey = 1 << 15
)

var errBadRecord = errors.New("a record was changed on the wire")

// recordKey protects one direction of a connection.
type recordKey struct {
	secret  []byte
	aead    cipher.AEAD
	records uint64
	nonce   [12]byte
}

func exportKey(state *tls.ConnectionState, fromDialler bool) (*recordKey, error) {
	label := "EXPORTER-iecdn records from the listener"
	if fromDialler {
		label = "EXPORTER-iecdn records from the dialler"
	}
	secret, err := state.ExportKeyingMaterial(label, nil, sha256.Size)
	return &recordKey{secret: secret}, err
}

// next moves on to the next record's nonce and, when that is due, to the next key.
func (k *recordKey) next() error {
	if k.records%recordsPerKey == 0 {
		material, err := hkdf.Expand(sha256.New, k.secret, "iecdn next key", sha256.Size+16)
		if err != nil {
			return err
		}
		block, err := aes.NewCipher(material[sha256.Size:])
		if err != nil {
			return err
		}
		k.secret = material[:sha256.Size]
		k.aead, err = cipher.NewGCM(block)
		if err != nil {
			return err
		}
	}
	binary.BigEndian.PutUint64(k.nonce[4:], k.records)
	k.records++
	return nil
}

// seal appends a record up to its body.
func (k *recordKey) seal(dst, head, body []byte, how cover) ([]byte, error) {
	if err := k.next(); err != nil {
		return nil, err
	}
	bodyLength := uint32(len(body))
	if how == leftToSeal {
		bodyLength |= leftToSealBit
		body = nil
	}
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(head)))
	dst = binary.BigEndian.AppendUint32(dst, bodyLength)
	return k.aead.Seal(dst, k.nonce[:], head, body), nil
}

// open verifies a record, and decrypts its head in place.
func (k *recordKey) open(sealedHead, body []byte) ([]byte, error) {
	if err := k.next(); err != nil {
		return nil, err
	}
	head, err := k.aead.Open(sealedHead[:0], k.nonce[:], sealedHead, body)
	if err != nil {
		return nil, errBadRecord
	}
	return head, nil
}

// cover is what a record does for a frame beyond its first bytes.
type cover byte

const (
	encrypted cover = iota
	authenticated
	leftToSeal
)

// seals is what a sender knows of its frames' seals. The zero value relies on none.
type seals struct {
	relied atomic.Bool
	// opened says that the peer opens every segment before it uses or keeps it.
	opened atomic.Bool
}

func (s *seals) coverOf(f Frame) cover {
	isSealed := f.Type == FrameSegment || f.Type == FramePrivate
	switch {
	case !isSealed || len(f.Payload) < leastBody || !s.relied.Load():
		return encrypted
	case f.Type == FramePrivate || s.opened.Load(): // no router keeps a private frame
		return leftToSeal
	}
	return authenticated
}
