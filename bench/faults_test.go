//go:build linux

package main

import (
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/scene"
)

func TestRandomFaultsHarmNoDownloadAndNoPurge(t *testing.T) {
	scene.Long(t)
	if err := run(&lab{runs: 1, seconds: 1, seed: 1, trial: 25 * time.Second}, "faults"); err != nil {
		t.Error(err)
	}
}
