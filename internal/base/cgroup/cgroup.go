// Package cgroup finds the memory limit that the kernel holds this process to.
package cgroup

import (
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// MemoryLimit returns the lowest limit from the process's own cgroup up to the
// root, or 0 if there is none. Root is the machine's file system.
func MemoryLimit(root fs.FS) (lowest int64) {
	for _, file := range limitFiles(root) {
		text, _ := fs.ReadFile(root, file) // most of them don't exist
		limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
		limited := err == nil && limit > 0 && limit < unlimited
		if limited && (lowest == 0 || limit < lowest) {
			lowest = limit
		}
	}
	return lowest
}

// Version 1 says "no limit" with a number above this, and version 2 with "max".
const unlimited = 1 << 60

func limitFiles(root fs.FS) []string {
	unified, legacy := "/", "/"
	text, _ := fs.ReadFile(root, "proc/self/cgroup") // without it, the roots still count
	for line := range strings.Lines(string(text)) {
		parts := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		switch {
		case len(parts) < 3:
		case parts[1] == "":
			unified = parts[2]
		case slices.Contains(strings.Split(parts[1], ","), "memory"):
			legacy = parts[2]
		}
	}
	return slices.Concat(upward("sys/fs/cgroup", unified, "memory.max"),
		upward("sys/fs/cgroup", unified, "memory.high"),
		upward("sys/fs/cgroup/memory", legacy, "memory.limit_in_bytes"))
}

func upward(mount, group, name string) (files []string) {
	for group = path.Join("/", group); group != "/"; group = path.Dir(group) {
		files = append(files, path.Join(mount, group, name))
	}
	return append(files, path.Join(mount, name))
}
