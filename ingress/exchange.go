package ingress

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

// Exchange carries a request and its response across the network, unshared.
// A NACK proves nothing, so a request that has left this node is sent again
// only if that is harmless.
func (g *Ingress) Exchange(ctx context.Context, url string, req *message.Request) (*message.Response, error) {
	if req.LoggedIn {
		// An egress that can keep the connection apart drops this. One of the
		// first release passes it on, and so never lends the login to another.
		req = req.WithHeader(req.Header.With("Connection", "close"))
	}
	var resp *message.Response
	err := g.retry(ctx, url, func(_ *attempts, egress transport.NodeName) (_ transport.NodeName, err error) {
		if egress == "" {
			return "", transport.NackNoRoute
		}
		if _, measured := g.clocks.skew(egress); !measured {
			if err := g.measureClock(ctx, egress); err != nil {
				return egress, err
			}
		}
		var sent bool
		resp, sent, err = g.exchange(ctx, egress, req)
		if errors.Is(err, errRefused) {
			g.clocks.forget(egress)
		}
		switch _, answered := errors.AsType[*message.Failure](err); {
		case answered && req.Body != nil:
			err = final{err}
		case !answered && err != nil && sent && !req.Replayable():
			err = final{networkFailure(err)}
		}
		return egress, err
	})
	return resp, err
}

func (g *Ingress) exchange(
	ctx context.Context,
	egress transport.NodeName,
	req *message.Request,
) (resp *message.Response, sent bool, err error) {
	q := &sealed.Query{Op: sealed.OpExchange, Query: message.Query{Request: req}}
	in := &transport.Interest{Kind: transport.KindExchange, Dest: egress, RequestID: req.ID}
	up, err := g.send(in, q, nil)
	if err != nil {
		return nil, false, err
	}
	t := g.tunnels.Ask(up, q)
	if req.Body != nil {
		body := &message.WatchedBody{Reader: req.Body}
		go func() { // ends with the tunnel, or when the server ends the client's body
			// If it was the egress that stopped reading, its answer is on the way.
			if t.Pour(body) != nil && body.Failed.Load() {
				up.Abort()
			}
		}()
	}
	answer, err := g.await(ctx, in, up, t, q)
	return answer.Response, true, err
}

// Logout has the egress of url close the origin connection that it keeps for a caller.
func (g *Ingress) Logout(ctx context.Context, url string, caller message.Caller) {
	egress := g.Egress(url)
	if egress == "" {
		return
	}
	query := &sealed.Query{Op: sealed.OpLogout, Query: message.Query{Request: &message.Request{Caller: caller}}}
	_, _ = g.ask(ctx, &transport.Interest{Kind: transport.KindExchange, Dest: egress}, query) // it has no answer
}

// upload is the direction toward the origin of an upgraded connection.
type upload struct{ *sealed.Tunnel }

func (u upload) Close() error { return u.CloseWrite() }

// responseOf returns the response that a reply begins. Unless its body has arrived, that is the rest of the tunnel.
func responseOf(reply *sealed.Reply, t *sealed.Tunnel) *message.Response {
	resp := &message.Response{Status: reply.Status, Header: reply.Header, Length: reply.Length, Upgrade: reply.Upgrade}
	if reply.Whole {
		resp.Body, resp.Arrived = io.NopCloser(bytes.NewReader(reply.Opening)), true
		return resp
	}
	t.Listen()
	resp.Body = t
	if reply.Status == 101 {
		resp.Upload = upload{t}
	}
	return resp
}
