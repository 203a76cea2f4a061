// Package catalog is a gateway's cache: it holds manifests and chunks, finds
// the variant for a request, and judges it by HTTP's rules and the purge log.
package catalog

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// minManifestBytes is the least room for manifests without a body, which
	// a node keeps even if it keeps no bodies.
	minManifestBytes = 32 << 20
	// rememberedURLs bounds each table of notes about URLs.
	rememberedURLs = 100_000
	// soloFor is how long a URL is remembered as not worth collapsing.
	soloFor = 10 * time.Second
	// growthEvery is how often a range past an object's end may ask the origin whether that has grown.
	growthEvery = time.Second
)

// ManifestBytes returns the room for manifests beside a cache of the given size.
func ManifestBytes(size int64) int64 { return max(minManifestBytes, size/16) }

// Catalog is safe for concurrent use.
type Catalog struct {
	// Chunks holds the node's chunks, in memory and on disk.
	Chunks store.Store
	// Feed is the purge log. It may be nil.
	Feed *purgefeed.Feed

	bodies    *store.Hot[Object]
	manifests *store.Hot[Object]
	disk      store.Store // may be nil
	writing   [64]sync.Mutex
	seed      maphash.Seed
	changed   *recent.Map[uint64, time.Time]
	condemned *recent.Map[manifest.Version, struct{}]
	solo      *recent.Map[manifest.ID, soloNote]
	ends      *recent.Map[manifest.Version, time.Time]
}

// New returns a catalog with size bytes of memory for bodies. It owns disk,
// which may be nil.
func New(size int64, disk store.Store, feed *purgefeed.Feed) *Catalog {
	bodies := store.NewHot[Object](size)
	c := &Catalog{
		Chunks:    bodies,
		Feed:      feed,
		bodies:    bodies,
		manifests: store.NewHot[Object](ManifestBytes(size)),
		disk:      disk,
		seed:      maphash.MakeSeed(),
		changed:   recent.New[uint64, time.Time](rememberedURLs),
		solo:      recent.New[manifest.ID, soloNote](rememberedURLs),
		ends:      recent.New[manifest.Version, time.Time](rememberedURLs),
		condemned: recent.New[manifest.Version, struct{}](rememberedURLs),
	}
	if disk != nil {
		c.Chunks = store.Tiered[store.Store]{Fast: bodies, Large: disk}
	}
	return c
}

// Usage returns the bytes of bodies in memory, and their bound.
func (c *Catalog) Usage() (used, size int64) { return c.bodies.Usage() }

// InMemory is Chunks.Get without the disk, and counts no request.
func (c *Catalog) InMemory(id manifest.ID) *blob.Blob { return c.bodies.Peek(id) }

// Close closes the stores.
func (c *Catalog) Close() { c.Chunks.Close() }

// Lookup returns the ID under which the variant for a request lives, and that
// variant or nil. The first variant of a URL lives under the ID of the URL,
// and tells which headers select the others.
func (c *Catalog) Lookup(url string, base manifest.ID, request manifest.Header) (*Object, manifest.ID) {
	return lookup(c.get, url, base, request)
}

// Peek is Lookup without the disk, and counts no request.
func (c *Catalog) Peek(url string, base manifest.ID, request manifest.Header) (*Object, manifest.ID) {
	return lookup(c.parsed, url, base, request)
}

// OnDisk reports whether the disk has a manifest or chunk, and counts no request.
func (c *Catalog) OnDisk(id manifest.ID) bool {
	disk, ok := c.disk.(store.Disks)
	return ok && disk.Has(id)
}

func lookup(
	get func(manifest.ID) *Object,
	url string,
	base manifest.ID,
	request manifest.Header,
) (*Object, manifest.ID) {
	id, o := base, get(base)
	if o != nil && o.URL == url && !httpcache.Matches(request, o.Manifest) {
		id = manifest.VariantID(url, httpcache.Reselect(request, o.Selecting))
		o = get(id)
		if o != nil && !httpcache.Matches(request, o.Manifest) {
			return nil, id
		}
	}
	if o == nil || o.stub || o.URL != url {
		return nil, id
	}
	return o, id
}

// LookupHead is Lookup for the answer to a HEAD.
func (c *Catalog) LookupHead(url string, request manifest.Header) (*Object, manifest.ID) {
	url = HeadURL(url)
	return c.Lookup(url, manifest.URLID(url), request)
}

// Get returns the object under an ID, or nil.
func (c *Catalog) Get(id manifest.ID) *Object {
	if o := c.get(id); o != nil && !o.stub {
		return o
	}
	return nil
}

func (c *Catalog) parsed(id manifest.ID) *Object {
	if o := c.bodies.PeekParsed(id); o != nil {
		return o
	}
	return c.manifests.PeekParsed(id)
}

func (c *Catalog) get(id manifest.ID) *Object {
	o := c.bodies.GetParsed(id)
	if o == nil && c.manifests.PeekParsed(id) != nil { // its history is for what it holds
		o = c.manifests.GetParsed(id)
	}
	if o != nil || c.disk == nil {
		store.Count(c.disk, id)
		return o
	}
	defer c.lock(id).Unlock()
	b := c.disk.Get(id)
	if b == nil {
		return nil
	}
	defer b.Release()
	record := b.State().Segments[0]
	m, err := manifest.View(record.Data)
	if err != nil {
		return nil
	}
	o = NewObject(m)
	if len(m.Inline) > 0 {
		record.Buffer.Retain()
		o.Borrow(record.Buffer)
	}
	c.remember(id, o)
	return o
}

func (c *Catalog) lock(id manifest.ID) *sync.Mutex {
	mu := &c.writing[int(id[0])%len(c.writing)]
	mu.Lock()
	return mu
}

// Put keeps an object under an ID, unless a newer one is there.
func (c *Catalog) Put(id manifest.ID, o *Object) {
	defer c.lock(id).Unlock()
	if old := c.parsed(id); old != nil && old.Stamp() > o.Stamp() {
		return
	}
	c.remember(id, o)
	if c.disk != nil && !o.Provisional() {
		b := blob.Of(
			blob.Meta{Stamp: o.Stamp(), Claim: eviction.Claim{Index: !o.IsInline(), Quota: o.Rules.Quota}},
			o.Encode(),
		)
		c.disk.Put(id, b)
		b.Release()
	}
}

func (c *Catalog) remember(id manifest.ID, o *Object) {
	if !o.IsInline() || o.HeadOnly() {
		if c.bodies.PeekParsed(id) != nil {
			c.bodies.Delete(id)
		}
		c.manifests.PutParsed(id, o, o.Cost(), eviction.Claim{})
		return
	}
	c.manifests.Delete(id)
	claim := o.Claim
	claim.Quota = o.Rules.Quota
	wasShared := o.pooled.shared.Swap(true) // others may find it at once
	if !c.bodies.PutParsed(id, o, o.Cost(), claim) && !wasShared {
		o.pooled.shared.Store(false)
	}
}

// NoteVariant remembers which variant lives under the ID of a URL, even if the
// catalog has no room for its body, so that others are asked for by name.
func (c *Catalog) NoteVariant(base manifest.ID, m *manifest.Manifest) {
	defer c.lock(base).Unlock()
	if c.parsed(base) == nil {
		stub := &Object{
			Manifest: &manifest.Manifest{URL: m.URL, Selecting: m.Selecting, RequestTime: time.Unix(0, 0)},
			stub:     true,
		}
		c.manifests.PutParsed(base, stub, stub.Cost(), eviction.Claim{})
	}
}

// Drop forgets the object under an ID, if it has the given version.
func (c *Catalog) Drop(id manifest.ID, version manifest.Version) {
	defer c.lock(id).Unlock()
	if o := c.parsed(id); o == nil || o.Version == version {
		c.manifests.Delete(id)
		c.Chunks.Delete(id)
	}
}

// Condemn makes a version unusable, wherever its manifest comes from.
func (c *Catalog) Condemn(version manifest.Version) { c.condemned.Set(version, struct{}{}) }

// Judge says whether an object can answer a request now.
func (c *Catalog) Judge(o *Object, request manifest.Header, d *httpcache.Directives, now time.Time) httpcache.Verdict {
	_, condemned := c.condemned.Get(o.Version)
	if condemned || request.Has("Authorization") && !o.Policy.Shared || !o.RequestTime.After(c.ChangedAt(o.URL)) {
		return httpcache.Unusable
	}
	since := o.checked.Load()
	effect, checked := c.Feed.Check(o.Manifest, o.RequestTime, *since)
	switch {
	case effect == purge.Gone:
		return httpcache.Unusable
	case effect == purge.Stale || effect == purge.Doubtful:
		return httpcache.Stale
	case checked != *since:
		o.checked.Store(new(checked))
	}
	verdict := o.Policy.Judge(o.Age(now), d)
	if verdict > httpcache.Demanded && c.mayHaveGrown(o, request, now) {
		return httpcache.Demanded
	}
	return verdict
}

// MayStandIn reports false for an object that may have been purged, and so must not even stand in for an error.
func (c *Catalog) MayStandIn(o *Object) bool {
	effect, _ := c.Feed.Check(o.Manifest, o.RequestTime, *o.checked.Load())
	return effect < purge.Doubtful
}

// mayHaveGrown reports whether a request is for bytes that the origin may have by now, as the reader of a log asks.
func (c *Catalog) mayHaveGrown(o *Object, request manifest.Header, now time.Time) bool {
	if !httpcache.StartsPastEnd(request, o.Length) || o.Status != 200 || o.Policy.Immutable {
		return false
	}
	refused, _ := c.ends.Get(o.Version)
	return min(now.Sub(o.ResponseTime), now.Sub(refused)) > growthEvery
}

// NoteEnd remembers that the origin has just refused a range past the end of a version.
func (c *Catalog) NoteEnd(version manifest.Version) { c.ends.Set(version, time.Now()) }

// Invalidate makes this node's copies of a URL unusable, those in flight too.
// The URL has no scheme.
func (c *Catalog) Invalidate(url string) { c.changed.Set(maphash.String(c.seed, url), time.Now()) }

// ChangedAt returns when a URL was last invalidated here, or the zero time.
func (c *Catalog) ChangedAt(url string) time.Time {
	at, _ := c.changed.Get(maphash.String(c.seed, purge.WithoutScheme(url)))
	return at
}

// Solo says why requests for an ID gain nothing from waiting for each other.
type Solo byte

// The values of Solo.
const (
	NotSolo Solo = iota
	// Revalidated objects are stored, but each use needs the origin.
	Revalidated
	// Unshared responses are for one client each.
	Unshared
)

// SoloOf returns what a stored object says of its ID.
func SoloOf(o *Object) Solo {
	if o.AlwaysAsks() {
		return Revalidated
	}
	return NotSolo
}

type soloNote struct {
	Solo
	at time.Time
}

// SetSolo notes what the latest response for an ID has shown.
func (c *Catalog) SetSolo(id manifest.ID, solo Solo) {
	if solo != NotSolo {
		c.solo.Set(id, soloNote{solo, time.Now()})
	} else if _, found := c.solo.Get(id); found {
		c.solo.Delete(id)
	}
}

// Solo returns what SetSolo has noted lately.
func (c *Catalog) Solo(id manifest.ID) Solo {
	if note, found := c.solo.Get(id); found && time.Since(note.at) < soloFor {
		return note.Solo
	}
	return NotSolo
}
