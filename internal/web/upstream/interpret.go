package upstream

import (
	"cmp"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sharing"
	"github.com/iecdn/iecdn/manifest"
)

// interpret stores or passes on a response, or reports that the client's own request must be sent.
func (a *asking) interpret(
	m *manifest.Manifest, resp *message.Response, sent manifest.Header, changed changes,
) (result message.Answer, again bool) {
	if changed.validators && (resp.Status == 304 || a.allowsSameBytes(resp)) {
		_ = resp.Body.Close()
		result, ok := a.renew(m, resp, sent)
		return result, !ok
	}
	if changed.refusedWith(resp.Status) {
		_ = resp.Body.Close()
		return message.Answer{}, true
	}
	terms := a.decide(m, resp, nil)
	resp.Header = terms.Header
	terms.ApplyTo(m)
	part, reason := a.describe(m, resp)
	reason = cmp.Or(reason, terms.Reason)
	if reason == httpcache.None {
		reason = a.admit(m, sent, part)
	}
	if reason != httpcache.None {
		a.noteRefusal(reason, resp)
		if !changed.undo(a.Request, resp, a.ChunkSize) {
			_ = resp.Body.Close()
			return message.Answer{}, true
		}
		return message.Answer{Response: resp, Reason: reason, Own: true, OriginStatus: resp.Status}, false
	}
	result = message.Answer{Own: true, OriginStatus: resp.Status, Personal: terms.Personal}
	if a.Request.Method == "HEAD" {
		result.Object = a.put(m)
		return result, false
	}
	m.ChunkSize = a.chunkSizeOf(m.Length, part)
	a.noteShortcut(m, resp)
	result.Object, result.Whole = a.begin(m, resp, part)
	a.Catalog.SetSolo(a.slot, catalog.SoloOf(result.Object))
	if part.Start == 0 && !m.Finished {
		result.Opening = resp.Opening
	}
	return result, false
}

// decide returns the terms of a response, which m has the times of.
func (a *asking) decide(m *manifest.Manifest, resp *message.Response, confirmed *manifest.Manifest) sharing.Terms {
	x := a.exchangeOf(a.pool, a.Request, resp)
	x.RequestTime, x.ResponseTime = m.RequestTime, m.ResponseTime
	x.Confirmed = confirmed
	return sharing.Decide(x)
}

func (a *asking) noteRefusal(reason httpcache.Reason, resp *message.Response) {
	if reason.OfResponse() && resp.Status < 500 && a.Request.Purpose == message.ForClient {
		a.Catalog.SetSolo(a.slot, catalog.Unshared)
	}
}

// put stores a manifest that needs no body from its response.
func (a *asking) put(m *manifest.Manifest) *catalog.Object {
	o := catalog.NewObject(m)
	a.Catalog.Put(a.slot, o)
	a.Catalog.SetSolo(a.slot, catalog.SoloOf(o))
	return o
}

// renew gives the stale object the times of fresh, and the headers of a 304 or of a 200 that
// has its bytes. It reports false if the response is about something else, or can't be stored.
func (a *asking) renew(fresh *manifest.Manifest, resp *message.Response, sent manifest.Header) (message.Answer, bool) {
	var confirmed *manifest.Manifest
	if resp.Status == 304 {
		confirmed = a.stale.Manifest
	}
	if !a.stale.Policy.Confirms(resp.Header) {
		return message.Answer{}, false
	}
	m := *a.stale.Manifest
	m.Maker = fresh.Maker
	if fresh.Purge.Epoch != 0 && (fresh.Purge.Epoch != m.Purge.Epoch || fresh.Purge.Seq > m.Purge.Seq) {
		m.Purge = fresh.Purge // else purges that this node does not know yet must still find it
	}
	m.RequestTime, m.ResponseTime = fresh.RequestTime, fresh.ResponseTime
	terms := a.decide(fresh, resp, confirmed)
	terms.ApplyTo(&m)
	a.noteRefusal(terms.Reason, resp)
	if terms.Reason != httpcache.None || a.admit(&m, sent, httpcache.Range{End: m.Length}) != httpcache.None {
		return message.Answer{}, false
	}
	a.noteShortcut(&m, resp)
	return message.Answer{Object: a.put(&m), Own: true, OriginStatus: 304, Personal: terms.Personal}, true
}

// allowsSameBytes reports whether an origin that ignores conditions has authorised the stale object.
func (a *asking) allowsSameBytes(resp *message.Response) bool {
	allowed := a.pool.Site.Authorize && resp.Status == 200
	sameCoding := resp.Header.Get("Content-Encoding") == a.stale.Header.Get("Content-Encoding")
	return allowed && sameCoding && resp.Length == a.stale.Length && a.stale.Policy.SameBytes(resp.Header)
}

// describe fills in the body of m from a response, and returns the part of the object that this has.
func (a *asking) describe(m *manifest.Manifest, resp *message.Response) (httpcache.Range, httpcache.Reason) {
	m.Status = resp.Status
	m.Length = resp.Length
	m.Version = manifest.NewVersion()
	m.ChunkSize = a.ChunkSize
	part := httpcache.Range{End: resp.Length}
	switch {
	case resp.Status >= 500 && a.stale != nil:
		return part, httpcache.ByOriginFailed // the stale copy may still be of use
	case a.Request.Purpose != message.ForClient && resp.Status != 200 && resp.Status != 206:
		return part, httpcache.ByStatus
	case resp.Status == 204:
		m.Length, part.End = 0, 0
	case resp.Status == 206 || resp.Status == 200 && resp.Header.Has("Content-Range") && a.Request.Header.Has("Range"):
		var ok bool
		part, m.Length, ok = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
		if !ok || resp.Length >= 0 && resp.Length != part.Length() {
			return part, httpcache.ByPartial
		}
		m.Status = 200
		m.Header = httpcache.ForOtherBytes(m.Header).Without("Content-Range")
	case resp.Status == 200 && mayBePart(a.Request.Header, resp.Length, a.ChunkSize):
		return part, httpcache.ByPartial
	}
	return part, httpcache.None
}

// admit says why the bytes of a response that may be shared can't be stored, if they can't.
func (a *asking) admit(m *manifest.Manifest, sent manifest.Header, part httpcache.Range) httpcache.Reason {
	switch {
	case part.Length() != m.Length && !mayStorePart(a.Request.Header, part, m):
		return httpcache.ByPartial
	case !httpcache.SharableCoding(sent, m.Header):
		return httpcache.ByCoding
	case !a.admitVariant(m, a.variant()):
		return httpcache.ByVariants
	}
	return httpcache.None
}

// variant returns the ID under which the network will keep the answer. Without the first variant in its own
// catalog, only the asker knows that this is another.
func (a *asking) variant() manifest.ID {
	if a.slot == manifest.URLID(a.URL) && !catalog.IsHeadURL(a.URL) {
		return cmp.Or(a.ID, a.slot)
	}
	return a.slot
}

func mayStorePart(client manifest.Header, part httpcache.Range, m *manifest.Manifest) bool {
	policy := httpcache.PolicyOf(m)
	return policy.StrongValidator() != "" && coversChunks(client, part, m)
}
