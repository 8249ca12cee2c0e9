// Package metrics declares what a node tells Prometheus. No label holds a
// URL, a host or a peer id.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"
)

// Result is how a client's request ended.
type Result uint8

// The values of the result label.
const (
	LocalHit Result = iota
	PeerHit
	Revalidated
	Miss
	Bypass
	Tunnel
	Error

	// Results is how many there are.
	Results
)

func (r Result) String() string {
	return [Results]string{"local_hit", "peer_hit", "revalidated", "miss", "bypass", "tunnel", "error"}[r]
}

// Traffic is what bytes between peers are for.
type Traffic uint8

// The values of the kind label.
const (
	// Object is what a client's request causes: lookups and bodies.
	Object Traffic = iota
	// Replica is the bodies and heads that go to acceleration nodes.
	Replica
	// Control is gossip, leases, counts and purges.
	Control

	// Traffics is how many there are.
	Traffics
)

func (t Traffic) String() string { return [Traffics]string{"object", "replica", "control"}[t] }

// PieceSource is where the bytes of a piece came from.
type PieceSource uint8

// The values of the source label.
const (
	FromPeer PieceSource = iota
	FromOrigin

	// PieceSources is how many there are.
	PieceSources
)

// Metrics is one node's instruments. Every series exists from the start, so
// that a rate sees its first event.
type Metrics struct {
	Registry *prometheus.Registry

	Requests, ResponseBytes       [Results]prometheus.Counter
	Duration                      [Results]prometheus.Observer
	OriginRequests, OriginBytes   prometheus.Counter
	PeerSent, PeerReceived        [Traffics]prometheus.Counter
	PieceBytes                    [PieceSources]prometheus.Counter
	Hops                          prometheus.Histogram
	AnsweredHome, AnsweredReplica prometheus.Counter
}

// New registers the instruments with a registry of their own.
func New() *Metrics {
	m := &Metrics{Registry: prometheus.NewRegistry()}
	m.Registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(m.Registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}

	requests := counters("pcache_requests_total", "Requests of this node's clients.", "result")
	responseBytes := counters("pcache_response_bytes_total", "Body bytes sent to clients.", "result")
	duration := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "pcache_request_duration_seconds", Help: "Time from a client's request to the first byte of its response.",
		Buckets: []float64{.00025, .001, .005, .025, .1, .25, 1, 5, 30},
	}, []string{"result"})
	for result := range Results {
		m.Requests[result] = requests.WithLabelValues(result.String())
		m.ResponseBytes[result] = responseBytes.WithLabelValues(result.String())
		m.Duration[result] = duration.WithLabelValues(result.String())
	}

	m.OriginRequests = counters("pcache_origin_requests_total", "Requests and tunnels that this node sent to origins.").WithLabelValues()
	m.OriginBytes = counters("pcache_origin_bytes_total", "Body and tunnel bytes that this node received from origins.").WithLabelValues()

	peerBytes := counters("pcache_peer_bytes_total", "Bytes of messages and bodies exchanged with other nodes.", "direction", "kind")
	for kind := range Traffics {
		m.PeerSent[kind] = peerBytes.WithLabelValues("sent", kind.String())
		m.PeerReceived[kind] = peerBytes.WithLabelValues("received", kind.String())
	}

	pieceBytes := counters("pcache_piece_bytes_total", "Bytes of large files' pieces that this node has stored, by where they came from.", "source")
	m.PieceBytes[FromPeer], m.PieceBytes[FromOrigin] = pieceBytes.WithLabelValues("peer"), pieceBytes.WithLabelValues("origin")

	m.Hops = factory.NewHistogram(prometheus.HistogramOpts{
		Name: "pcache_lookup_hops", Help: "Nodes asked for a cacheable request until the object or a claim came.",
		Buckets: []float64{0, 1, 2, 3, 4, 6, 8},
	})
	answered := counters("pcache_answered_total", "Requests that this node answered from a copy held for the cluster.", "role")
	m.AnsweredHome, m.AnsweredReplica = answered.WithLabelValues("home"), answered.WithLabelValues("replica")
	return m
}

// Gauge registers a gauge that is read at each scrape.
func (m *Metrics) Gauge(name, help string, labels prometheus.Labels, read func() float64) {
	m.Registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, read))
}

// Count sums counters without the cost of gathering the registry.
func Count(counters ...prometheus.Counter) (sum float64) {
	for _, counter := range counters {
		var value dto.Metric
		_ = counter.Write(&value) // a counter has no way to fail
		sum += value.GetCounter().GetValue()
	}
	return sum
}
