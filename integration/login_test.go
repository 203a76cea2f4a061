package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

// tiedLogins is an origin that ties a login to its connection, in the three steps of NTLM.
func tiedLogins() http.HandlerFunc {
	var users sync.Map // by connection; the empty name is a login half done
	return func(w http.ResponseWriter, r *http.Request) {
		scheme, message, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		user, begun := users.Load(r.RemoteAddr)
		switch {
		case message == "hello":
			users.Store(r.RemoteAddr, "")
			scene.Text(401, "", "WWW-Authenticate: "+scheme+" challenge")(w, r)
		case begun && message != "":
			users.Store(r.RemoteAddr, message)
			scene.Text(200, "welcome "+message, "Cache-Control: max-age=600")(w, r)
		case begun && user != "":
			scene.Text(200, fmt.Sprint("welcome ", user), "Cache-Control: public, max-age=600")(w, r)
		default:
			scene.Text(401, "", "WWW-Authenticate: Negotiate", "WWW-Authenticate: NTLM")(w, r)
		}
	}
}

func TestLoginOnAConnectionIsNeverShared(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, front *scene.Client) {
		origin.Handle("*", tiedLogins())
		var strangers sync.WaitGroup
		var over atomic.Bool
		var refused atomic.Int64
		for i := range 50 {
			stranger := scene.NewClient(t, front.NextAddr())
			strangers.Go(func() {
				for !over.Load() {
					stranger.Do([]string{"GET", "HEAD", "POST"}[i%3], "/mail").Is(401)
					refused.Add(1)
				}
			})
		}
		amongStrangers := func() {
			enough := refused.Load() + 100
			scene.Eventually(t, "strangers ask", func() bool { return refused.Load() > enough })
		}
		for _, scheme := range []string{"NTLM", "Negotiate"} {
			user := scene.NewClient(t, front.NextAddr())
			user.Get("/mail").Is(401)
			user.Get("/mail", "Authorization: "+scheme+" hello").Is(401).Says("WWW-Authenticate", "challenge")
			amongStrangers()
			user.Get("/mail", "Authorization: "+scheme+" alice").HasText("welcome alice")
			amongStrangers()
			user.Get("/mail").HasText("welcome alice")
			user.Do("POST", "/send").HasText("welcome alice")
			amongStrangers()
		}
		over.Store(true)
		strangers.Wait()
	})
}

func TestOriginConnectionEndsWithItsClients(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		closed := make(chan struct{})
		origin := scene.RawOrigin(t, func(conn net.Conn, _ string) {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
			_, _ = io.Copy(io.Discard, conn)
			close(closed)
		})
		conn := on.start(t, origin).Dial("GET / HTTP/1.1\r\nHost: site.test\r\nAuthorization: NTLM x\r\n\r\n")
		_, err := conn.Read(make([]byte, 1000))
		scene.Must(t, errors.Join(err, conn.Close()))
		scene.Await(t, "the origin's connection closes", closed)
	})
}

func TestLoginFailsBehindAProxyThatSharesItsConnections(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, trustLoopback)
		origin.Handle("*", tiedLogins())
		net.Get("/mail", "Authorization: NTLM hello").Is(401)
		net.Get("/mail", "Authorization: NTLM alice").Is(401)
		net.Get("/mail").Is(401)
	})
}
