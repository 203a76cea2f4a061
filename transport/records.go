package transport

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"errors"
)

// In version 2, TCP carries records under keys from the TLS handshake:
//
//	head length(4) body length(4) AES-GCM of the head, with the body as associated data; body
//
// The head is frames. The body, if there is one, is the rest of the last frame:
// the ciphertext of a sealed segment, which would gain nothing from a second
// cipher. The segment's own header, with the salt of its key, stays in the head.
const (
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
func (k *recordKey) seal(dst, head, body []byte) ([]byte, error) {
	if err := k.next(); err != nil {
		return nil, err
	}
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(head)))
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(body)))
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

// hasBody reports whether a frame is sealed already, and large.
func hasBody(f Frame) bool {
	return (f.Type == FrameSegment || f.Type == FramePrivate) && len(f.Payload) >= leastBody
}
