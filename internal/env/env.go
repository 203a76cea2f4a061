// Package env holds what every part of one node shares: its name, log,
// metrics and buffers.
package env

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/transport"
)

// Node is the surroundings of one node.
type Node struct {
	Name    transport.NodeName
	Log     zerolog.Logger
	Buffers *buffer.Pool
	Traffic *traffic.Meters
	// Lifetime ends as the node begins to close. Work that outlives its request ends with it.
	Lifetime context.Context //nolint:containedctx // the node's lifetime
	metrics  promauto.Factory
	registry prometheus.Registerer
	counters map[string]*prometheus.CounterVec
}

// New labels the log and the metrics with the node's name. With a nil
// registry, metrics go nowhere.
func New(name transport.NodeName, log zerolog.Logger, registry prometheus.Registerer) Node {
	if registry != nil {
		registry = prometheus.WrapRegistererWith(prometheus.Labels{"node": string(name)}, registry)
	}
	return Node{
		Name:     name,
		Log:      log.With().Str("node", string(name)).Logger(),
		Buffers:  new(buffer.Pool),
		Traffic:  traffic.NewMeters(),
		Lifetime: context.Background(),
		metrics:  promauto.With(registry),
		registry: registry,
		counters: make(map[string]*prometheus.CounterVec),
	}
}

// Unmetered returns the node for one of several like parts, whose metrics would collide.
func (n Node) Unmetered() Node {
	n.metrics, n.counters = promauto.With(nil), nil
	return n
}

// Noisy returns a log for events that a peer can cause at will. It lets ten
// lines a second through.
func (n Node) Noisy() zerolog.Logger {
	return n.Log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Second})
}

// Counter registers iecdn_<name>, or returns the counter that another part of the node has. Call it
// while the node starts.
func (n Node) Counter(name, help string, labels ...string) *prometheus.CounterVec {
	if known := n.counters[name]; known != nil {
		return known
	}
	counter := n.metrics.NewCounterVec(prometheus.CounterOpts{Namespace: "iecdn", Name: name, Help: help}, labels)
	if n.counters != nil {
		n.counters[name] = counter
	}
	return counter
}

// Gauge registers iecdn_<name>, which is read when metrics are scraped.
func (n Node) Gauge(name, help string, labels prometheus.Labels, read func() float64) {
	n.metrics.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "iecdn", Name: name, Help: help, ConstLabels: labels}, read)
}

// Flag registers a gauge that is 1 while something holds, and else 0.
func (n Node) Flag(name, help string, holds func() bool) {
	n.Gauge(name, help, nil, func() float64 {
		if holds() {
			return 1
		}
		return 0
	})
}

// Histogram registers iecdn_<name> for durations from 0.1 ms to 26 s.
func (n Node) Histogram(name, help string) prometheus.Histogram {
	return n.metrics.NewHistogram(prometheus.HistogramOpts{
		Namespace: "iecdn", Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.0001, 4, 10),
	})
}

// PublishTraffic registers the metrics by site.
func (n Node) PublishTraffic(edge bool) {
	if n.registry != nil {
		n.registry.MustRegister(n.Traffic.Collector(edge))
	}
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
