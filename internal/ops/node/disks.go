package node

import (
	"cmp"
	"context"
	"errors"
	"math"
	"path/filepath"
	"time"

	"github.com/iecdn/iecdn/internal/cache/datadir"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/ops/config"
)

// claimDirs locks the data directory and the disks. A cache starts without those that can't be written.
func (n *Node) claimDirs(c *config.Config) error {
	var total float64
	for _, disk := range c.AllDisks() {
		total += float64(disk.Size)
	}
	for _, disk := range c.AllDisks() {
		release, err := datadir.Claim(string(disk.Dir))
		if err == nil {
			n.closes = append(n.closes, release)
			if disk.Dir == c.DataDir {
				n.dataDir = string(disk.Dir)
			}
		} else if !errors.Is(err, datadir.ErrUnusable) || c.Role == config.NRS {
			return err
		}
		// What a node stores depends on its role, so each role has its own folder.
		dir := filepath.Join(string(disk.Dir), string(c.Role)+"-cache")
		if disk.Size > 0 {
			writes := int64(math.Ceil(float64(c.DiskWrites) * float64(disk.Size) / total))
			n.volumes = append(n.volumes,
				store.Volume{Dir: dir, Size: int64(disk.Size), WritesPerDay: writes, Unusable: err})
		}
	}
	return nil
}

// openDisks returns the disk tier, or nil.
func (n *Node) openDisks() store.Disks {
	if len(n.volumes) == 0 {
		return nil
	}
	n.disks = store.OpenDisks(n.env, n.volumes...)
	store.Report(n.env, "disk", n.disks.Usage)
	return n.disks
}

// announceStorage has a router offer only the disks that take writes, or else its memory.
func (n *Node) announceStorage(ctx context.Context, memory int64) {
	_, all := n.disks.Usage()
	for env.Sleep(ctx, 250*time.Millisecond) {
		n.Mesh.SetStorage(cmp.Or(n.disks.Working(), min(memory, all)))
	}
}

// rememberFormerKeys tells the disks once the node has met an earlier release, whose objects outlive a restart there.
func (n *Node) rememberFormerKeys(ctx context.Context) {
	mayHold := func(t *routing.Table) bool { return t.Routes[n.env.Name].Keys == routing.MayHoldFormerKeys }
	if n.Mesh.Await(ctx, mayHold) != nil {
		return
	}
	if err := n.disks.NoteFormerKeys(); err != nil {
		n.env.Log.Warn().Err(err).Msg("can't note on disk that the cache may hold an earlier release's objects")
	}
}
