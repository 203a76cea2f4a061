package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
)

const (
	keyMarkerName = "iecdn.keys"
	// The number is that of the newest slab. Its width is fixed, so that the file can be overwritten in place.
	keyMarkerFormat = "iecdn-keys 1 %08x\n"
)

// keyMarker keeps the file which says that a directory's slabs hold nothing under the cache keys of earlier
// releases. Those releases ignore the file and never append to a slab, so any slab that they write lies beyond it.
type keyMarker struct {
	path string

	mu    sync.Mutex
	clean bool
}

// openKeyMarker counts a directory as clean if it has no slabs, or if its marker covers them all.
func openKeyMarker(dir string) *keyMarker {
	m := &keyMarker{path: filepath.Join(dir, keyMarkerName)}
	slabs, err := listSlabs(dir)
	if len(slabs) == 0 {
		m.clean = err == nil || errors.Is(err, fs.ErrNotExist)
		return m
	}
	text, _ := os.ReadFile(m.path) // an unreadable marker covers nothing
	var newest uint32
	_, err = fmt.Sscanf(string(text), keyMarkerFormat, &newest)
	m.clean = err == nil && slabs[len(slabs)-1].number <= newest
	return m
}

func (m *keyMarker) isClean() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.clean
}

// cover extends the marker of a clean directory to a slab that is about to be made.
func (m *keyMarker) cover(slab uint32) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.clean {
		return nil
	}
	file, err := os.OpenFile(m.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, keyMarkerFormat, slab)
	return errors.Join(err, file.Close())
}

// withdraw has the directory count as clean no longer, also after a restart.
func (m *keyMarker) withdraw() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clean = false
	if err := os.Remove(m.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MayHoldFormerKeys reports whether some disk may hold objects under the cache keys of earlier releases.
func (ds Disks) MayHoldFormerKeys() bool {
	return slices.ContainsFunc(ds, func(d *Disk) bool { return d.keys != nil && !d.keys.isClean() })
}

// NoteFormerKeys has the disks remember that they may be given such objects from now on.
func (ds Disks) NoteFormerKeys() (err error) {
	for _, d := range ds {
		if d.keys != nil {
			err = errors.Join(err, d.keys.withdraw())
		}
	}
	return err
}
