package front

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/purgeform"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// A request starts over this often if its object changes before the first byte.
const maxRestarts = 2

// call is one request on its way to a response.
type call struct {
	Outcome
	gateway   *Gateway
	settings  *settings
	responder Responder
	// received is the request as it came, req as the site's rules leave it, and onward as it is passed on.
	// That is made when first needed.
	received, req, onward *message.Request
	trusted               bool
	// wantsNotes says that the client is an edge of ours, which keeps them to itself.
	wantsNotes bool
	directives httpcache.Directives

	plan site.Plan
	// key is the plan's, or its former one. Base is the ID of that.
	key  string
	base manifest.ID
	// broken is a version whose chunks could not be had.
	broken manifest.Version
	// editor is nil unless the site's rules edit responses as they leave.
	editor *editor
	watch  ahead.Watch
	// guess is nil unless the request is one, and refreshed unless it is a refresh.
	guess     *ahead.Guess
	refreshed *refreshed
}

// found is what answers a request: an object and the ID that it lives under, or a response for this client alone.
type found struct {
	*catalog.Object
	id       manifest.ID
	response *message.Response
	// These come with an object that this very request has fetched. See message.Answer.
	personal manifest.Header
	opening  []byte
	whole    *buffer.Buffer
}

func (g *Gateway) newCall(req *message.Request, w Responder) *call {
	x := &call{gateway: g, settings: g.settings.Load(), responder: w, received: req, req: req}
	x.Began = time.Now()
	return x
}

func (x *call) hasClient() bool { return x.req.Purpose == message.ForClient }

// Serve answers one request. The context ends if the client leaves.
func (g *Gateway) Serve(ctx context.Context, req *message.Request, w Responder) *Outcome {
	x := g.newCall(req, w)
	x.run(ctx)
	g.record(req, &x.Outcome)
	return &x.Outcome
}

// run serves a client's request, and tells him if that fails.
func (x *call) run(ctx context.Context) {
	x.Err = x.serve(ctx)
	if compressing, ok := x.responder.(*compressor); ok {
		x.Err = compressing.finish(x.Err)
	}
	if x.Err != nil && !x.isReplaced() {
		x.fail(ctx)
	}
	if x.isReplaced() {
		x.sendErrorPage(ctx)
	}
}

// serve is the path of every request, whether it has a client or not.
func (x *call) serve(ctx context.Context) error {
	x.believeProxies()
	if purgeform.IsMethod(x.req.Method) && len(x.settings.PurgeFrom) > 0 {
		return x.purge(ctx)
	}
	if err := x.makePlan(ctx); err != nil {
		return err
	}
	if answer := x.plan.Answer(); !answer.IsZero() {
		return x.answer(answer)
	}
	if x.Site.Compress && x.hasClient() {
		x.responder = &compressor{Responder: x.responder, req: x.req, encoders: &x.gateway.encoders}
	}
	if reason := x.bypass(); reason != httpcache.None {
		return x.pass(ctx, reason)
	}
	for range maxRestarts {
		f, verdict := x.lookUp(ctx)
		var err error
		if !x.accepts(verdict) {
			f, verdict, err = x.fetch(ctx, f, verdict)
		}
		if err != nil {
			return err
		}
		err = x.deliver(ctx, f, verdict)
		if f.Object == nil || !x.mayStartOver(ctx, err) {
			return err
		}
		x.broken = f.Version
		if !errors.Is(err, message.ErrChanged) {
			break
		}
	}
	return x.pass(ctx, httpcache.ByFallback)
}

// mayStartOver reports whether a delivery has failed before the client has seen anything.
func (x *call) mayStartOver(ctx context.Context, err error) bool {
	lacksMemory := errors.Is(err, errOverloaded) || errors.Is(err, ahead.ErrNoRoom)
	return err != nil && !lacksMemory && x.Status == 0 && ctx.Err() == nil && x.guess == nil
}
