package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/quic-go/quic-go/http3"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/transport"
)

type browser struct {
	t   *testing.T
	ctx context.Context //nolint:containedctx // the tab
}

func openBrowser(t *testing.T, url string) browser {
	slow(t)
	ctx, stop := chromedp.NewExecAllocator(context.Background(), append(
		chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(
			scene.Need(t, "chromium"),
		),
		chromedp.NoSandbox,
		chromedp.IgnoreCertErrors,
		chromedp.WSURLReadTimeout(2*scene.Patience),
		chromedp.Flag("host-resolver-rules", "MAP site.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	scene.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(1200, 800), chromedp.Navigate(url)))
	return browser{t, ctx}
}

func (b browser) sees(condition string) {
	b.t.Helper()
	scene.Eventually(b.t, condition, func() bool {
		holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+condition+")"))
		return holds && err == nil
	})
}

func (b browser) reads(id, text string) {
	b.t.Helper()
	b.sees(fmt.Sprintf("document.getElementById(%q).textContent.includes(%q)", id, text))
}

func (b browser) submit(field, text string) {
	b.t.Helper()
	scene.Must(b.t, chromedp.Do(b.ctx, chromedp.SendKeys("#"+field, text+"\r")))
}

// look checks that the page fits a screen. With IECDN_TEST_SCREENSHOTS, it saves a picture there.
func (b browser) look(scheme string, width int64) {
	b.t.Helper()
	_, err := chromedp.Call(
		b.ctx,
		emulation.SetEmulatedMedia,
		emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		},
	)
	scene.Must(b.t, errors.Join(err, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, 800))))
	b.sees(
		"document.documentElement.scrollWidth <= innerWidth && network.clientWidth <= " +
			"network.parentElement.clientWidth",
	)
	if dir := os.Getenv("IECDN_TEST_SCREENSHOTS"); dir != "" {
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		scene.Must(b.t, err)
		scene.Write(b.t, dir, fmt.Sprint(scheme, "-", width, ".png"), string(picture))
	}
}

func TestChromiumLoadsTheDemoOverHTTP2(t *testing.T) {
	t.Parallel()
	edge := scene.FreeAddr(t)
	startUp(t, "--edge", edge)
	b := openBrowser(t, "https://"+edge+"/")
	b.reads("protocol", "h2")
	b.sees("document.images[0].naturalWidth > 0")

	h3, client := &http3.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
	}, scene.NewClient(
		t,
		edge,
	) // up signs its own certificate
	defer h3.Close()
	client.Scheme, client.Transport = "https", h3
	scene.Equal(t, "version", client.Get("/large.bin").HasBody(scene.Bytes("large", demo.LargeSize)).ProtoMajor, 3)
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	const token, hostile = "0123456789abcdef", "<img src=x onerror=alert(1)>"
	origin := scene.NewOrigin(t).File("/film", 5*C)
	net := scene.NewNetwork(
		t,
		origin.URL,
		"paris - west - core - egress, paris - east - core, lyon - east",
		scene.NoCache(config.Ingress),
	)
	peer(t, net, hostile, "core", transport.TLS, routing.Link{To: "core"})
	b := openBrowser(t, "http://"+net.Nodes["paris"].Admin(t, token))
	b.sees("!login.hidden")
	b.submit("token", token)
	for range 3 {
		net.Get("/film").IsFile(5 * C)
	}
	b.reads("requests", "3")
	b.reads("offload", "66.7%")
	b.sees(`document.querySelector(".node.up[data-name=west]")`)

	net.Nodes["west"].Close()
	b.sees(`document.querySelector(".node.down[data-name=west]")`)
	b.reads("errors", "west")

	b.submit("purge-value", "https://site.test/film")
	b.reads("purge-result", "Purged at egress, lyon, paris.")
	net.Get("/film").IsFile(5*C).Says("Cache-Status", "fwd=")

	b.submit("trace-url", "http://site.test/film#<img/src=x>")
	b.reads("trace-result", "<img/src=x>")
	b.reads("network", hostile)
	b.sees("document.images.length === 0")
	b.look("light", 1200)
	b.look("dark", 390)
}
