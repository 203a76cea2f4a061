package upstream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"hash"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A new variant of an object of at least minDuplicate bytes is probed with its first sampleSize.
	minDuplicate = 256 << 10
	sampleSize   = 16 << 10
	// sampleWait is how long a probe waits for the sample of an object that is still arriving.
	sampleWait = 2 * time.Second
	// So many URLs are remembered, each with so many different bodies.
	knownDuplicates = 50_000
	maxDuplicates   = 4
)

// duplicate is a stored object that another variant of its URL may turn out to equal.
type duplicate struct {
	slot    manifest.ID
	version manifest.Version
	// sample is the digest of its first bytes, once sampled is closed.
	sample  manifest.Digest
	sampled chan struct{}
}

// mayShare reports whether an object's bytes may be taken for another variant's,
// or another's for its own. Where variants tell users apart, a sample is not proof enough.
func (a *asking) mayShare(o *catalog.Object) bool {
	vouched := o.Status == 200 && o.Length >= minDuplicate && o.Policy.StrongValidator() != ""
	if !vouched || a.Request.Header.Has("Authorization") {
		return false
	}
	return !slices.ContainsFunc(o.Selecting, func(f manifest.Field) bool {
		return namesUser(f.Name) || slices.ContainsFunc(a.pool.Site.CacheKey.Headers, f.Is)
	})
}

func namesUser(header string) bool {
	if header == "user-agent" {
		return false
	}
	words := []string{"cookie", "auth", "token", "key", "session", "secret", "credential", "signature", "user", "cert"}
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(header, word) })
}

// offerAsDuplicate remembers a new object, and samples its body as that is read.
func (a *asking) offerAsDuplicate(o *catalog.Object, body io.ReadCloser) io.ReadCloser {
	if !a.mayShare(o) {
		return body
	}
	offered := &duplicate{slot: a.slot, version: o.Version, sampled: make(chan struct{})}
	a.duplicates.Update(manifest.URLID(o.URL), func(known []*duplicate) []*duplicate {
		return append([]*duplicate{offered}, known[:min(len(known), maxDuplicates-1)]...)
	})
	return &samplingBody{ReadCloser: body, duplicate: offered, hash: sha256.New(), left: sampleSize}
}

type samplingBody struct {
	io.ReadCloser
	duplicate *duplicate
	hash      hash.Hash
	left      int
}

func (b *samplingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if taken := min(n, b.left); taken > 0 {
		b.hash.Write(p[:taken])
		b.left -= taken
		if b.left == 0 {
			b.duplicate.sample = manifest.Digest(b.hash.Sum(nil))
			close(b.duplicate.sampled)
		}
	}
	return n, err
}

// stored returns a duplicate's object, unless that has been purged or replaced.
func (a *asking) stored(t *duplicate) *catalog.Object {
	o := a.Catalog.Get(t.slot)
	if o == nil || o.Version != t.version {
		return nil
	}
	if t.slot == a.slot || a.judge(o) == httpcache.Unusable {
		return nil
	}
	return o
}

// candidates returns the duplicates that the request's variant may equal, if that is a new one.
func (a *asking) candidates() []*duplicate {
	known, _ := a.duplicates.Get(manifest.URLID(a.URL))
	// A query that is not in the key may be a signature that works only once.
	repeatable := strings.HasSuffix(a.URL, a.Request.Target) && !a.Request.Header.Has("Authorization")
	if !repeatable || a.stale != nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(known), func(t *duplicate) bool { return a.stored(t) == nil })
}

// probe asks for the first bytes of a new variant. It reports false if the variant must be fetched after all.
func (a *asking) probe(ctx context.Context, duplicates []*duplicate) (answer message.Answer, ok bool, err error) {
	header, changed := ownRequest(a.Request.Header, nil, a.ChunkSize)
	header = header.Without("If-Range").With("Range", httpcache.Range{End: sampleSize}.Header())
	changed.ranges = true
	m, resp, err := a.request(ctx, a.Request.WithHeader(header))
	if err != nil {
		return answer, false, err
	}
	if whole := resp.Status == 200 && !resp.Header.Has("Content-Range"); whole && resp.Length > sampleSize {
		answer, again := a.interpret(m, resp, header, changed)
		return answer, !again, nil
	}
	defer resp.Body.Close()
	if resp.Status != 206 {
		return answer, false, nil
	}
	terms := a.decide(m, resp, nil)
	terms.ApplyTo(m)
	part, reason := a.describe(m, resp)
	if cmp.Or(reason, terms.Reason) != httpcache.None || part != (httpcache.Range{End: sampleSize}) {
		return answer, false, nil
	}
	if a.admit(m, header, httpcache.Range{End: m.Length}) != httpcache.None {
		return answer, false, nil
	}
	equal := a.equalDuplicate(ctx, duplicates, catalog.NewObject(m), resp.Body)
	if equal == nil {
		return answer, false, nil
	}
	// The validator vouches for refills, so the manifest need not wait for its duplicate's digests.
	m.Version, m.ChunkSize = equal.Version, equal.ChunkSize
	m.Digests, m.KeyedDigests = equal.Digests, equal.KeyedDigests
	m.Finished = true
	m.ListChunks()
	return message.Answer{Object: a.put(m), Own: true, OriginStatus: resp.Status, Personal: terms.Personal}, true, nil
}

// equalDuplicate returns the object whose validator, length, coding and first bytes are those of probed, or nil.
func (a *asking) equalDuplicate(
	ctx context.Context,
	duplicates []*duplicate,
	probed *catalog.Object,
	body io.ReadCloser,
) *catalog.Object {
	start, err := io.ReadAll(io.LimitReader(&cursor{body: body, stall: a.pool.ResponseTimeout}, sampleSize+1))
	if err != nil || !a.mayShare(probed) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, sampleWait)
	defer cancel()
	for _, t := range duplicates {
		o := a.stored(t)
		if o == nil || !alike(o, probed) {
			continue
		}
		select {
		case <-t.sampled:
		case <-ctx.Done():
			return nil
		}
		// A purge of the new variant's tags must not let older bytes come back under them.
		effect, _ := a.Catalog.Feed.Check(probed.Manifest, o.RequestTime, o.Purge)
		if t.sample == sha256.Sum256(start) && effect < purge.Doubtful {
			return o
		}
	}
	return nil
}

func alike(a, b *catalog.Object) bool {
	codingA, _ := a.Header.Joined("Content-Encoding")
	codingB, _ := b.Header.Joined("Content-Encoding")
	return a.Length == b.Length && codingA == codingB && a.Policy.SameBytes(b.Header)
}
