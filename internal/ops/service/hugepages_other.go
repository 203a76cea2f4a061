//go:build !linux

package service

import "github.com/iecdn/iecdn/internal/base/units"

func preferHugePages(units.Size) {}
