package front

import (
	"errors"
	"net/netip"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/transport"
)

// statusClientLeft stands in logs for a request that got no response.
const statusClientLeft = 499

// Forward is Hit, or why a request went to the origin (RFC 9211 §2.2).
type Forward string

// The values of Forward.
const (
	Hit       Forward = "hit"
	Bypass    Forward = "bypass"
	ByMethod  Forward = "method"
	URIMiss   Forward = "uri-miss"
	VaryMiss  Forward = "vary-miss"
	ByRequest Forward = "request"
	Stale     Forward = "stale"
	Partial   Forward = "partial"
)

// Outcome is what became of a request. It feeds Cache-Status, the log and the metrics.
type Outcome struct {
	Began time.Time
	// Client is the peer, or whom trusted edges name. It is the zero value if they name nobody that can be read.
	Client netip.Addr
	// Site is the site or route, unless the request was refused before that was known.
	Site    *site.Policy
	Status  int
	Forward Forward
	// Source is where the first body byte of a hit came from.
	Source transport.Source
	// OriginStatus is 0 unless this very request reached the origin.
	OriginStatus      int
	Stored, Collapsed bool
	Reason            httpcache.Reason
	Bytes             int64
	// Aborted responses were cut off, because of Err.
	Aborted bool
	Err     error
}

func (o *Outcome) cacheStatus(g *Gateway, ttl *time.Duration) string {
	b := append(make([]byte, 0, 96), g.name...)
	if o.Forward == Hit {
		b = append(b, "; hit"...)
	} else {
		b = append(append(b, "; fwd="...), o.Forward...)
		if o.OriginStatus != 0 {
			b = strconv.AppendInt(append(b, "; fwd-status="...), int64(o.OriginStatus), 10)
		}
	}
	if o.Stored {
		b = append(b, "; stored"...)
	}
	if o.Collapsed {
		b = append(b, "; collapsed"...)
	}
	if ttl != nil {
		seconds := int64(*ttl / time.Second)
		if *ttl < 0 {
			seconds--
		}
		b = strconv.AppendInt(append(b, "; ttl="...), seconds, 10)
	}
	if detail := o.Detail(g.Edge); detail != "" {
		b = append(append(b, "; detail="...), detail...)
	}
	return string(b)
}

// Detail is the source of a hit, or why a response was not stored.
func (o *Outcome) Detail(edge bool) string {
	switch {
	case o.Forward != Hit:
		return string(o.Reason)
	case edge:
		return "edge"
	}
	return o.Source.String()
}

type metrics struct {
	requests map[requestLabels]prometheus.Counter
	bytes    [transport.FromIngress + 1]prometheus.Counter
	aborted  prometheus.Counter
	duration prometheus.Histogram
	noisy    zerolog.Logger
}

type requestLabels struct {
	forward Forward
	class   int
}

func newMetrics(g *Gateway) metrics {
	requests := g.node.Counter(
		"http_requests_total",
		"Client requests, by cache outcome and status class.",
		"cache",
		"code",
	)
	bytes := g.node.Counter(
		"http_response_bytes_total",
		"Body bytes sent to clients, by the source of each response's first byte.",
		"source",
	)
	m := metrics{
		requests: make(map[requestLabels]prometheus.Counter),
		noisy:    g.node.Noisy(),
		aborted: g.node.Counter("http_aborted_total", "Responses cut off, by the client or for an error.").
			WithLabelValues(),
		duration: g.node.Histogram(
			"http_request_duration_seconds",
			"Time from a request's head to the end of its response.",
		),
	}
	for _, forward := range []Forward{Hit, Bypass, ByMethod, URIMiss, VaryMiss, ByRequest, Stale, Partial} {
		for class := 1; class <= 5; class++ {
			m.requests[requestLabels{forward, class}] = requests.WithLabelValues(
				string(forward),
				strconv.Itoa(class)+"xx",
			)
		}
	}
	for source := range m.bytes {
		name := transport.Source(source).String()
		if g.Edge && source != int(transport.FromOrigin) {
			name = "edge"
		}
		m.bytes[source] = bytes.WithLabelValues(name)
	}
	g.node.Gauge(
		"response_memory_bytes",
		"Bytes of chunks on their way to clients.",
		nil,
		func() float64 { return float64(g.held.Total()) },
	)
	return m
}

func (g *Gateway) record(req *message.Request, o *Outcome) {
	g.metrics.requests[requestLabels{o.Forward, min(o.Status/100, 5)}].Inc()
	g.metrics.bytes[o.Source].Add(float64(o.Bytes))
	delay := time.Since(o.Began)
	g.metrics.duration.Observe(delay.Seconds())
	g.node.Traffic.Of(req.Host).
		Answered(traffic.Response{Source: o.Source, Status: o.Status, Bytes: o.Bytes, Delay: delay})
	if o.Aborted {
		g.metrics.aborted.Inc()
	}
	if o.Err != nil && o.ourFault() {
		g.metrics.noisy.Warn().
			Stringer("request", &req.ID).
			Str("host", req.Host).
			Bool("aborted", o.Aborted).
			Err(o.Err).
			Msg("a request failed")
	}
	if g.Access != nil {
		g.Access(req, o)
	}
}

// ourFault reports whether an error lay behind this gateway, and not with its client.
func (o *Outcome) ourFault() bool {
	brokeUpstream := o.Aborted && errors.As(o.Err, new(*message.Failure))
	return o.Status >= 500 || errors.Is(o.Err, message.ErrChanged) || brokeUpstream
}
