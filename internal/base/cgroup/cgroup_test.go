package cgroup_test

import (
	"testing"
	"testing/fstest"

	"github.com/iecdn/iecdn/internal/base/cgroup"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestLowestLimitOnTheWayUpCounts(t *testing.T) {
	const service = "0::/system.slice/iecdn.service\n"
	for name, c := range map[string]struct {
		own   string
		files map[string]string
		want  int64
	}{
		"a service":   {service, map[string]string{"system.slice/iecdn.service/memory.max": "300\n", "system.slice/memory.max": "max\n"}, 300},
		"its slice":   {service, map[string]string{"system.slice/iecdn.service/memory.max": "300\n", "system.slice/memory.max": "200\n"}, 200},
		"MemoryHigh":  {service, map[string]string{"system.slice/iecdn.service/memory.high": "250\n"}, 250},
		"a neighbour": {service, map[string]string{"system.slice/other.service/memory.max": "100\n"}, 0},
		"a container": {"0::/\n", map[string]string{"memory.max": "400\n"}, 400},
		"version 1": {"5:cpu:/x\n4:memory:/a/b\n", map[string]string{
			"memory/a/memory.limit_in_bytes": "500\n", "memory/memory.limit_in_bytes": "9223372036854771712\n",
		}, 500},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.own)}}
		for file, text := range c.files {
			root["sys/fs/cgroup/"+file] = &fstest.MapFile{Data: []byte(text)}
		}
		scene.Equal(t, name, cgroup.MemoryLimit(root), c.want)
	}
}
