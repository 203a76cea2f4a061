// Package datadir claims a data directory for one process.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
)

const (
	markerName = "iecdn.format"
	version    = 1
)

// ErrUnusable says that the directory can't be written, though nothing forbids its use.
var ErrUnusable = errors.New("the data directory can't be written")

// Claim creates the directory if needed, checks its format, and locks it until
// release is called or the process ends.
func Claim(dir string) (release func(), err error) {
	path := filepath.Join(dir, markerName)
	text, _ := os.ReadFile(path) // an unreadable marker shows below
	var found int
	_, err = fmt.Sscanf(string(text), "iecdn-data %d\n", &found)
	if len(text) > 0 && (err != nil || found != version) {
		return nil, fmt.Errorf("%s says %.40q, but this release reads format %d; the directory is left untouched",
			path, text, version)
	}
	if err := os.MkdirAll(dir, 0o700); errors.Is(err, syscall.ENOTDIR) {
		return nil, err
	} else if err != nil {
		return nil, unusable(dir, err)
	}
	marker, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, unusable(dir, err)
	}
	err = syscall.Flock(int(marker.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		_ = marker.Close()
		return nil, fmt.Errorf("%s is in use by another iecdn process", dir)
	}
	if err == nil && len(text) == 0 {
		_, err = io.WriteString(marker, fmt.Sprintf("iecdn-data %d\n", version))
	}
	if err != nil {
		_ = marker.Close()
		return nil, unusable(dir, err)
	}
	return func() { _ = marker.Close() }, nil
}

func unusable(dir string, err error) error {
	if errors.Is(err, syscall.EROFS) {
		const advice = `under systemd, ProtectSystem=strict causes this: ` +
			`run "systemctl edit iecdn@ROLE", and add "[Service]" and "ReadWritePaths=%s"`
		return fmt.Errorf("%w: %w; "+advice, ErrUnusable, err, dir)
	}
	return fmt.Errorf("%w: %w", ErrUnusable, err)
}
