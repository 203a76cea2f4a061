package egress

import (
	"context"
	"io"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
)

func (e *Egress) exchange(ctx context.Context, t *sealed.Tunnel, q *sealed.Query) {
	if q.HasBody {
		t.Listen()
		q.Request.Body = t
	}
	if q.Request.LoggedIn {
		q.Request.Header = q.Request.Header.Without("Connection")
	}
	resp, err := e.fetcher.Exchange(ctx, q.Request)
	if err != nil {
		err = e.failure(ctx, q.Request, err)
	}
	e.respond(ctx, t, q, message.Answer{Response: resp}, err)
}

// respond sends an unshared response, or says why there is none.
func (e *Egress) respond(ctx context.Context, t *sealed.Tunnel, q *sealed.Query, answer message.Answer, err error) {
	var fallback []byte
	if answer.Fallback != nil {
		fallback = answer.Fallback.Encode()
	}
	if err != nil {
		fail(t, err, fallback)
		return
	}
	resp := answer.Response
	defer resp.Body.Close()
	reply := &sealed.Reply{
		Kind:     sealed.Response,
		Status:   resp.Status,
		Header:   resp.Header,
		Length:   resp.Length,
		Upgrade:  resp.Upgrade,
		Reason:   answer.Reason,
		Fallback: fallback,
	}
	if !resp.Arrived || !q.Modern {
		stream(ctx, t, reply, resp)
		return
	}
	room := e.node.Buffers.Get(int(resp.Length))
	defer room.Release()
	if _, err := io.ReadFull(resp.Body, room.B); err != nil {
		fail(t, e.failure(ctx, q.Request, err), fallback)
		return
	}
	reply.Opening, reply.Whole = room.B, true
	_ = t.Reply(reply) // the asker may have left
}

func fail(t *sealed.Tunnel, err error, fallback []byte) {
	f := message.AsFailure(err)
	_ = t.Reply(
		&sealed.Reply{Kind: sealed.Failure, Status: f.Status, Type: f.Type, Detail: f.Detail, Fallback: fallback},
	)
}

// failure logs an error, and returns what an ingress is told of it.
func (e *Egress) failure(ctx context.Context, req *message.Request, err error) error {
	f := message.AsFailure(err)
	if ctx.Err() == nil {
		e.noisy.WithLevel(req.Purpose.Level()).
			Stringer("request", &req.ID).
			Str("host", req.Host).
			Err(err).
			Msg(failureLine(f))
	}
	return &message.Failure{Status: f.Status, Type: f.Type, Detail: f.Detail}
}

// stream sends a response's head, and then its body as that arrives.
func stream(ctx context.Context, t *sealed.Tunnel, head *sealed.Reply, resp *message.Response) {
	defer halt.After(ctx, func() { _ = resp.Body.Close() })()
	t.Listen()
	if t.Reply(head) != nil {
		return
	}
	if resp.Upload != nil {
		go func() { // ends with the tunnel, which the caller closes
			if _, err := io.Copy(resp.Upload, t); err == nil {
				_ = resp.Upload.Close()
			}
		}()
	}
	_ = t.Pour(resp.Body) // without its sealed end, the ingress knows that the body broke
}

func failureLine(f *message.Failure) string {
	if f.Status < 500 || f.Type == message.InternalResponse || f.Type == message.ConnectionLimit {
		return "refused a request without asking an origin"
	}
	return "the origin failed"
}
