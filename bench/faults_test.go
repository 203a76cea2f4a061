//go:build linux

package main

import (
	"testing"
	"time"
)

func TestRandomFaultsHarmNoDownloadAndNoPurge(t *testing.T) {
	if testing.Short() {
		t.Skip("runs other processes")
	}
	if err := run(&lab{runs: 1, seconds: 1, seed: 1, trial: 25 * time.Second}, "faults"); err != nil {
		t.Error(err)
	}
}
