package origin

import (
	"context"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
)

// maxLoginIdle outlasts a client's idle connection, whose end closes the login's sooner.
const maxLoginIdle = 2 * time.Minute

// logins holds the idle connections that have carried a login, or a challenge
// for one. Each serves one caller alone.
type logins struct {
	limit int

	mu     sync.Mutex
	conns  map[message.Caller]*conn
	closed bool
}

// take returns the caller's connection, or nil.
func (l *logins) take(caller message.Caller) *conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.conns[caller]
	delete(l.conns, caller)
	return c
}

// keep holds a connection for its caller, or closes it if there is none to name.
func (l *logins) keep(caller message.Caller, c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || !caller.Known() {
		_ = c.socket.Close()
		return
	}
	l.drop(caller)
	if len(l.conns) >= l.limit {
		l.drop(l.longestIdle())
	}
	c.idleSince = time.Now()
	l.conns[caller] = c
}

func (l *logins) longestIdle() (oldest message.Caller) {
	for caller, c := range l.conns {
		if !oldest.Known() || c.idleSince.Before(l.conns[oldest].idleSince) {
			oldest = caller
		}
	}
	return oldest
}

func (l *logins) drop(caller message.Caller) {
	if c := l.conns[caller]; c != nil {
		_ = c.socket.Close()
		delete(l.conns, caller)
	}
}

func (l *logins) closeIdle(olderThan time.Duration, forGood bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = l.closed || forGood
	for caller, c := range l.conns {
		if time.Since(c.idleSince) >= olderThan {
			l.drop(caller)
		}
	}
}

// Logout closes the connection that is kept for a caller.
func (p *Pool) Logout(caller message.Caller) {
	if c := p.logins.take(caller); c != nil {
		_ = c.socket.Close()
	}
}

// askLoggedIn sends a request on its caller's own connection. It returns
// errNoAnswer if there is none, or the origin has closed it.
func (p *Pool) askLoggedIn(ctx context.Context, req *message.Request) (b *body, sent bool, err error) {
	c := p.logins.take(req.Caller)
	if c == nil {
		return nil, false, errNoAnswer
	}
	if !c.quiet() {
		_ = c.socket.Close()
		return nil, false, errNoAnswer
	}
	host := p.Site.HostFor(c.server.origin, req.Host)
	req, err = p.address(ctx, c.server, host, req)
	if err != nil {
		_ = c.socket.Close()
		return nil, false, err
	}
	b, err = c.roundTrip(ctx, host, req, p.ResponseTimeout)
	return b, true, err
}
