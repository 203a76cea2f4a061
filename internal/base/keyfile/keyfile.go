// Package keyfile reads, makes and rotates key files. A file has one key a
// line, and the first is the one in use:
//
//	iecdn-network-key-v1 <64 hex digits>
package keyfile

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
)

// Kind is what a key is for. The kinds can't be mixed up, so that a router is
// never handed the content key by mistake.
type Kind string

// The kinds of key.
const (
	Network Kind = "network"
	Content Kind = "content"
)

const maxKeys = 8

// Key is a secret of either kind.
type Key = [32]byte

// New returns a random key.
func New() (key Key) {
	_, _ = rand.Read(key[:]) // never fails
	return key
}

func (k Kind) label() string { return "iecdn-" + string(k) + "-key-v1" }

// Read returns the keys in a file. Errors never quote its content.
func Read(path string, kind Kind) ([]Key, error) {
	text, err := textfile.Read(path, 64<<10)
	if err != nil {
		return nil, err
	}
	var keys []Key
	for number, line := range textfile.Items(text) {
		fields := strings.Fields(line)
		key, err := hex.DecodeString(fields[len(fields)-1])
		if len(fields) != 2 || fields[0] != kind.label() || err != nil || len(key) != len(Key{}) {
			return nil, fmt.Errorf("%s:%d: not a %s key: expected %q and 64 hex digits, as iecdn keygen writes",
				path, number, kind, kind.label())
		}
		keys = append(keys, Key(key))
	}
	if len(keys) == 0 || len(keys) > maxKeys {
		return nil, fmt.Errorf("%s: holds %d keys, but needs 1 to %d", path, len(keys), maxKeys)
	}
	return keys, nil
}

func write(path string, kind Kind, keys []Key, place func(from, to string) error) error {
	var text strings.Builder
	for _, key := range keys {
		fmt.Fprintf(&text, "%s %x\n", kind.label(), key)
	}
	return Put(path, []byte(text.String()), 0o600, place)
}

// Put puts a file in place, whole or not at all. Os.Link as place refuses to replace one.
func Put(path string, content []byte, mode os.FileMode, place func(from, to string) error) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".iecdn-key-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(content)
	err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return place(file.Name(), path)
}

// Create writes a new key. If the file exists, it fails with os.ErrExist.
func Create(path string, kind Kind) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s: %w", path, os.ErrExist)
	}
	return write(path, kind, []Key{New()}, os.Link)
}

// Step is one step of a rotation. Every node must have loaded one step before the next.
type Step string

// The steps, in order.
const (
	Add     Step = "add"     // accept a new key
	Promote Step = "promote" // use it
	Retire  Step = "retire"  // accept no other
)

// Rotate takes one step on a file of either kind.
func Rotate(path string, step Step) error {
	kind := Network
	keys, err := Read(path, kind)
	if content, other := Read(path, Content); other == nil {
		kind = Content
		keys = content
		err = nil
	}
	switch last := len(keys) - 1; {
	case err != nil:
		return err
	case step == Add && len(keys) < maxKeys:
		keys = append(keys, New())
	case step == Promote && last > 0:
		keys = append(keys[last:], keys[:last]...)
	case step == Retire && last > 0:
		keys = keys[:1]
	default:
		return fmt.Errorf("%s: can't %q with %d key(s); the steps are add, promote and retire, in that order",
			path, step, len(keys))
	}
	return write(path, kind, keys, os.Rename)
}
