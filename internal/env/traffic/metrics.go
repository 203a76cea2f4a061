package traffic

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/transport"
)

type collector struct {
	book                                     *Meters
	edge                                     bool
	requests, bytes, errors, fetched, delays *prometheus.Desc
}

// Collector returns the book's metrics. A site has them once it has had traffic.
func (b *Meters) Collector(edge bool) prometheus.Collector {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("iecdn_site_"+name, help, append([]string{"site"}, labels...), nil)
	}
	return &collector{
		book: b, edge: edge,
		requests: describe("requests_total", "Client requests, by site and source.", "source"),
		bytes:    describe("response_bytes_total", "Body bytes sent to clients, by site and source.", "source"),
		errors:   describe("errors_total", "Responses with a status from 500 up, by site."),
		fetched:  describe("origin_bytes_total", "Body bytes that an egress has received from a site's origins."),
		delays:   describe("request_duration_seconds", "Time to the end of a response, by site."),
	}
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{c.requests, c.bytes, c.errors, c.fetched, c.delays} {
		out <- d
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	for label, meter := range c.book.sites.Load().meters {
		meter.mu.Lock()
		total, delay := meter.total, meter.delay
		meter.mu.Unlock()
		site := string(label)
		if total.Fetched > 0 && !c.edge {
			out <- prometheus.MustNewConstMetric(c.fetched, prometheus.CounterValue, float64(total.Fetched), site)
		}
		if Sum(total.Requests[:]) > 0 {
			c.collectAnswers(out, site, &total)
			out <- c.histogram(site, &total, delay)
		}
	}
}

func (c *collector) collectAnswers(out chan<- prometheus.Metric, site string, f *Figures) {
	requests := make(map[string]float64)
	bytes := make(map[string]float64)
	for tier := range Tiers {
		source := tier.String()
		if c.edge && tier != transport.FromOrigin {
			source = "edge"
		}
		requests[source] += float64(f.Requests[tier])
		bytes[source] += float64(f.Bytes[tier])
	}
	for source := range requests {
		out <- prometheus.MustNewConstMetric(c.requests, prometheus.CounterValue, requests[source], site, source)
		out <- prometheus.MustNewConstMetric(c.bytes, prometheus.CounterValue, bytes[source], site, source)
	}
	out <- prometheus.MustNewConstMetric(c.errors, prometheus.CounterValue, float64(f.Errors), site)
}

func (c *collector) histogram(site string, f *Figures, delay time.Duration) prometheus.Metric {
	buckets := make(map[float64]uint64)
	for bucket := 0; bucket < delayBuckets-1; bucket += 2 {
		buckets[(leastDelay << bucket).Seconds()] = Sum(f.Delays[:bucket+1])
	}
	return prometheus.MustNewConstHistogram(c.delays, Sum(f.Delays[:]), delay.Seconds(), buckets, site)
}
