// Package version names the build that is running.
package version

import "runtime/debug"

// release is set by the linker in release builds, and never changes.
var release string

// String returns the release, or what Go knows of the source.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}
