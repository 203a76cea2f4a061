package front

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// purge answers a PURGE as content systems send it to Varnish.
func (x *call) purge(ctx context.Context) error {
	// A proxy would lend its address to anyone, unless it is known to name its client.
	relayed := slices.ContainsFunc(x.req.Header, showsProxy)
	named := x.trusted && x.req.Header.Has("X-Forwarded-For")
	if relayed && !named || !among(x.settings.PurgeFrom, x.client()) {
		return message.Fail(403, message.RequestDenied, "this address is not in purge_from")
	}
	entries := x.purgeEntries()
	if slices.ContainsFunc(entries, func(e purge.Entry) bool { return len(e.Value) > purge.MaxValue }) {
		return message.Fail(400, message.RequestError, "a URL or tag is longer than %d bytes", purge.MaxValue)
	}
	result, err := x.gateway.Purge(ctx, entries)
	if err != nil {
		return message.Fail(503, message.InternalResponse, "the purge failed; repeat it").Because(err)
	}
	body, err := json.Marshal(result)
	if err != nil {
		return err
	}
	x.Status, x.Forward = 200, ByMethod
	if len(result.Pending) > 0 {
		x.Status = 202
	}
	header := manifest.Header{{Name: "Content-Type", Value: "application/json"}, dateField()}
	x.responder.Head(x.Status, int64(len(body)), header, x.ownHeader(nil))
	return x.write(body)
}

func (x *call) purgeEntries() (entries []purge.Entry) {
	tags, _ := x.req.Header.Joined("Surrogate-Key")
	for tag := range strings.FieldsFuncSeq(tags, purge.IsTagSeparator) {
		entries = append(entries, purge.Entry{Mode: purge.Hard, Kind: purge.Tag, Value: tag})
	}
	if len(entries) > 0 {
		return entries
	}
	if prefix, found := strings.CutSuffix(x.req.Target, "*"); found {
		return []purge.Entry{{Mode: purge.Hard, Kind: purge.Prefix, Value: x.req.Host + prefix}}
	}
	return []purge.Entry{{Mode: purge.Hard, Kind: purge.URL, Value: purge.WithoutScheme(x.url)}}
}
