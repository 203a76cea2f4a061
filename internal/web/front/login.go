package front

import (
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// logoutTimeout bounds the attempt to close a login's origin connection. If
// that fails, the connection is closed when it has been idle for long.
const logoutTimeout = 5 * time.Second

// identify finds out whether a request belongs to a login that the origin ties
// to the connection.
func (x *call) identify() {
	req := x.req
	req.Caller = x.caller()
	begun := req.Caller.Known() && req.Connection.Login == req.Caller
	req.LoggedIn = begun || httpcache.CarriesLogin(req.Header)
	if req.LoggedIn {
		x.beginLogin()
	}
}

// caller names the client's connection, unless other clients may share it.
func (x *call) caller() message.Caller {
	req := x.req
	if req.Connection == nil {
		return message.Caller{}
	}
	if client := req.Header.Get(message.ConnectionHeader); client != "" {
		return req.Connection.Caller.Behind(client)
	}
	if x.trusted || slices.ContainsFunc(req.Header, showsProxy) {
		return message.Caller{}
	}
	return req.Connection.Caller
}

func showsProxy(f manifest.Field) bool {
	return f.Is("X-Forwarded-For") || f.Is("Forwarded") || f.Is("Via") || f.Is("X-Real-IP") || f.Is("CDN-Loop")
}

// beginLogin takes the caller's later requests past the cache, since they are
// authorised without showing it.
func (x *call) beginLogin() {
	connection := x.req.Connection
	if !x.req.Caller.Known() || connection.Login == x.req.Caller {
		return
	}
	x.gateway.Logout(connection)
	connection.Login = x.req.Caller
	connection.LoginURL = x.key
}

// route returns the URL that picks the way to the origin. A login stays on the way where it began.
func (x *call) route() string {
	if x.req.LoggedIn && x.req.Caller.Known() {
		return x.req.Connection.LoginURL
	}
	return x.key
}

// Logout closes the origin connection of a login, if the client's connection has one.
func (g *Gateway) Logout(connection *message.Connection) {
	caller, url := connection.Login, connection.LoginURL
	if !caller.Known() {
		return
	}
	connection.Login = message.Caller{}
	g.tasks.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, logoutTimeout)
		defer cancel()
		g.Source.Logout(ctx, url, caller)
	})
}
