// Package metrics collects what /metrics shows. No label ever comes from a request.
package metrics

import (
	"io"
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// ContentType is the media type of Write's output.
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

// Registry is the metrics of one process.
type Registry struct {
	registry *prometheus.Registry
	requests *prometheus.CounterVec
	latency  *prometheus.HistogramVec
}

// New returns a registry with the metrics of requests, of the process and of Go's runtime.
func New() *Registry {
	r := &Registry{
		registry: prometheus.NewRegistry(),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "ams_requests_total", Help: "Requests by message or route, and by outcome.",
		}, []string{"message", "outcome"}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "ams_request_duration_seconds", Help: "Time from a request's arrival to its answer.",
			Buckets: []float64{.0001, .00025, .001, .0025, .01, .025, .1, .25, 1, 2.5, 10},
		}, []string{"message"}),
	}
	r.registry.MustRegister(r.requests, r.latency,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return r
}

// Requests records the requests of one message or route.
type Requests struct {
	outcomes [fault.Kinds]prometheus.Counter
	latency  prometheus.Observer
}

// Requests returns the recorder for a message or route. Its counters all start at zero, so
// that the first failure shows as an increase.
func (r *Registry) Requests(message string) *Requests {
	requests := &Requests{latency: r.latency.WithLabelValues(message)}
	for kind := range fault.Kinds {
		requests.outcomes[kind] = r.requests.WithLabelValues(message, kind.String())
	}
	return requests
}

// Observe records one request.
func (r *Requests) Observe(outcome fault.Kind, took time.Duration) {
	r.outcomes[outcome].Inc()
	r.latency.Observe(took.Seconds())
}

// Results adds a counter with the label "result", and returns the function that counts one.
func (r *Registry) Results(name, help string, results ...string) func(result string) {
	counters := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"result"})
	for _, result := range results {
		counters.WithLabelValues(result)
	}
	r.registry.MustRegister(counters)
	return func(result string) { counters.WithLabelValues(result).Inc() }
}

// Gauge adds a gauge that is read at each scrape.
func (r *Registry) Gauge(name, help string, value func() float64) {
	r.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
}

// Flag adds a gauge of 1 or 0.
func (r *Registry) Flag(name, help string, value func() bool) {
	r.Gauge(name, help, func() float64 {
		if value() {
			return 1
		}
		return 0
	})
}

// FeedLag adds the gauge that a node and an agent share. It is +Inf until lag reports a first load.
func (r *Registry) FeedLag(lag func() (time.Duration, bool)) {
	r.Gauge("ams_feed_lag_seconds", "Time since the revocation list was last known to be whole.", func() float64 {
		if lag, loaded := lag(); loaded {
			return lag.Seconds()
		}
		return math.Inf(1)
	})
}

// Counter adds a count that is kept elsewhere.
func (r *Registry) Counter(name, help string, value func() uint64) {
	r.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help},
		func() float64 { return float64(value()) }))
}

// Write writes all metrics in Prometheus's text format.
func (r *Registry) Write(w io.Writer) error {
	families, err := r.registry.Gather()
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(w, family); err != nil {
			return err
		}
	}
	return err
}
