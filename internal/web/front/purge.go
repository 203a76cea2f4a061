package front

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/purgeform"
	"github.com/iecdn/iecdn/manifest"
)

// purge answers a purge as content systems send it to Varnish.
func (x *call) purge(ctx context.Context) error {
	// A proxy would lend its address to anyone, unless it is known to name its client.
	relayed := slices.ContainsFunc(x.req.Header, showsProxy)
	named := x.trusted && len(namedHops(x.req.Header)) > 0
	if relayed && !named || !among(x.settings.PurgeFrom, x.Client) {
		return message.Fail(403, message.RequestDenied, "this address is not in purge_from")
	}
	entries, err := purgeform.Read(x.req, x.settings.table)
	if err != nil {
		return err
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
