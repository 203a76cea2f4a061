package trace

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Request returns a GET from this machine.
func Request(url string, header manifest.Header) (*message.Request, error) {
	scheme, host, target, ok := message.SplitURL(url)
	if !ok || len(target) > message.MaxTarget {
		return nil, fmt.Errorf("url: %.200q is not a URL such as https://example.com/path", url)
	}
	return &message.Request{
		Method: "GET", Scheme: scheme, Host: host, Target: target, Header: message.EndToEnd(header), Version: "1.1",
		ID: transport.NewRequestID(), Peer: netip.IPv6Loopback(),
	}, nil
}

// Route says, in sentences, which route a request takes and why.
func Route(sites site.Table, req *message.Request, asker site.Asker) (_ site.Plan, sentences []string) {
	asker.Tell = func(sentence string) { sentences = append(sentences, sentence) }
	m, err := sites.Plan(req, asker)
	if err != nil {
		return m, append(sentences, fmt.Sprintf("it is refused with %d: %s", message.AsFailure(err).Status, err))
	}
	return m, sentences
}

// Plan says what a config would do with a request, without sending it.
func Plan(sites site.Table, req *message.Request, asker site.Asker) []string {
	m, sentences := Route(sites, req, asker)
	if m.Policy == nil {
		return sentences
	}
	sentences = append([]string{"the site is " + m.Label()}, sentences...)
	if refusal := m.Refusal(req, time.Now()); refusal != nil {
		return append(sentences, fmt.Sprintf("it is refused with %d: %s", message.AsFailure(refusal).Status, refusal))
	}
	if answer := m.Answer(); !answer.Redirect.IsZero() {
		return append(sentences, fmt.Sprintf("the answer is %d, to %s",
			cmp.Or(answer.Status, 302), site.ExpandURL(m.Scope, answer.Redirect)))
	} else if !answer.IsZero() {
		return append(sentences, fmt.Sprint("the answer is ", cmp.Or(answer.Status, 200)))
	}
	for _, o := range m.Origins {
		target, _ := m.TargetFor(o, cmp.Or(m.Rewritten, req.Target)) // a refusal then shows as no target
		o = o.For(req.Host)
		o.Path = ""
		sentences = append(sentences, fmt.Sprintf("the origin %s is asked for %s", o, target))
	}
	if m.Bypasses(req.Header) {
		return append(sentences, "it goes past the cache")
	}
	return append(sentences, "the key is "+m.Key, "its keys are "+strings.Join(m.Keys(), ", "))
}
