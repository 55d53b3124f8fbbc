package backend

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/health"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
)

// A Registry records what connections have shown of each backend: its health,
// its capabilities and its naming. It is safe for concurrent use.
type Registry struct {
	// Log gets the slow commands. It may be replaced before the first connection.
	Log     *zap.Logger
	metrics *metrics.Set
	changed func(backend string, failure error)

	generation atomic.Uint64
	mu         sync.RWMutex
	members    map[endpoint]*member
	// unreachableCounts is nil unless other proxies may be running.
	unreachableCounts map[string]int
}

// NewRegistry returns a Registry that calls changed whenever a backend goes down, or
// with a nil failure, comes back.
func NewRegistry(m *metrics.Set, changed func(backend string, failure error)) *Registry {
	return &Registry{Log: zap.NewNop(), metrics: m, changed: changed, members: map[endpoint]*member{}}
}

// Generation changes whenever a backend's health or capabilities do.
func (r *Registry) Generation() uint64 { return r.generation.Load() }

// An endpoint tells members apart. While a backend changes its address, commands
// that start earlier still use the old one.
type endpoint struct{ name, address string }

// A member is one backend at one address. Its methods do nothing on nil, which
// is the member of a connection outside any registry.
type member struct {
	registry *Registry
	usage    namespace.Usage
	name     string
	trial    chan struct{} // holds a token while a backend that is down is being tried

	proof     masterProof
	tlsConfig tlsConfigCache

	connections atomic.Int64
	open        prometheus.Gauge
	in, out     prometheus.Counter
	breaker     health.Breaker
	latency     health.LatencyWindow // unused for protocols other than IMAP
	// isDownInConsul is the entry's Down in the latest table.
	isDownInConsul, isEvicted atomic.Bool

	mu         sync.Mutex
	mechanisms *Capabilities // before login
	offers     *Capabilities // after login
	parsed     [4]*Capabilities
	dialect    *Dialect
}

func (r *Registry) member(b *routing.Backend) *member {
	key := endpoint{b.Name, b.Address}
	r.mu.RLock()
	m := r.members[key]
	r.mu.RUnlock()
	if m != nil {
		return m
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if m = r.members[key]; m == nil {
		m = &member{
			registry: r, name: b.Name, trial: make(chan struct{}, 1),
			open: r.metrics.BackendConnections.WithLabelValues(b.Name),
			in:   r.metrics.BackendBytes.WithLabelValues(b.Name, "in"),
			out:  r.metrics.BackendBytes.WithLabelValues(b.Name, "out"),
		}
		if r.metrics.BackendSeconds != nil {
			m.latency.Backend, m.latency.Histogram = b.Name, r.metrics.BackendSeconds.WithLabelValues(b.Name)
		}
		m.breaker.StallError = &Error{b.Name, errors.New("it accepts connections, but does not answer commands")}
		m.breaker.OnChange = func(failure error) {
			r.generation.Add(1)
			m.publish()
			r.changed(m.name, failure)
		}
		m.isDownInConsul.Store(b.Down)
		r.members[key] = m
	}
	return m
}

// Follow brings the registry and its metrics in line with a table's backends.
func (r *Registry) Follow(table *routing.Table) {
	for _, b := range table.Backends() {
		if b.Address != "" {
			r.publish(b)
			r.metrics.BackendSlow.WithLabelValues(b.Name)
			for _, kind := range []string{"connect", "login", "lost"} {
				r.metrics.BackendErrors.WithLabelValues(b.Name, kind)
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for key, m := range r.members {
		b := table.Backend(key.name)
		if b == nil || b.Address != key.address {
			delete(r.members, key)
			m.isEvicted.Store(true)
			r.metrics.BackendSlow.WithLabelValues(key.name).Set(0)
		}
		if b == nil || b.Address == "" {
			r.metrics.BackendUp.DeleteLabelValues(key.name)
			r.metrics.BackendSlow.DeleteLabelValues(key.name)
		}
	}
}

func (r *Registry) publish(b *routing.Backend) {
	m := r.member(b)
	m.isDownInConsul.Store(b.Down)
	m.publish()
}

func (m *member) publish() {
	m.mu.Lock() // The last writer of the gauge must have read the last state.
	defer m.mu.Unlock()
	m.setGauge(m.registry.metrics.BackendUp, m.breaker.GetState().GetFailure() == nil && !m.isDownInConsul.Load())
}

// setGauge does nothing once the table has changed the backend's address, or removed it.
func (m *member) setGauge(gauge *prometheus.GaugeVec, isSet bool) {
	value := 0.0
	if isSet {
		value = 1
	}
	if !m.isEvicted.Load() {
		gauge.WithLabelValues(m.name).Set(value)
	}
}

// A Report is what is known of a backend.
type Report struct {
	// Failure is why the backend is down, or nil.
	Failure     error
	Connections int
	// Mechanisms is its capability list before login, and Capabilities after.
	// Either is nil if it has not been seen.
	Mechanisms, Capabilities *Capabilities
	// Dialect is how it named mailboxes for an ordinary user, or nil.
	Dialect *Dialect
	health.History
}

var errUnhealthyInConsul = errors.New("its service has no healthy instance in Consul")

// Report returns what is known of a backend.
func (r *Registry) Report(b *routing.Backend) Report {
	m := r.member(b)
	m.mu.Lock()
	defer m.mu.Unlock()
	state := m.breaker.GetState()
	report := Report{Connections: int(m.connections.Load()), Mechanisms: m.mechanisms, Capabilities: m.offers, Dialect: m.dialect, History: state.History}
	if report.Failure = state.GetFailure(); report.Failure == nil && b.Down {
		report.Failure = errUnhealthyInConsul
	}
	return report
}

// Up reports whether a backend is taken to be healthy.
func (r *Registry) Up(b *routing.Backend) bool { return r.Report(b).Failure == nil }

// PutDialect stores a backend's dialect, for deliveries that are made without a login.
func (r *Registry) PutDialect(b *routing.Backend, d *Dialect) {
	m := r.member(b)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.dialect = d
}

func (m *member) adopt(c *Conn) {
	if m != nil {
		m.connections.Add(1)
		m.open.Inc()
		c.Meter(m.in, m.out)
	}
}

func (m *member) release() {
	if m != nil {
		m.connections.Add(-1)
		m.open.Dec()
	}
}

// parse is ParseCapabilities, but lets connections share the few lists that a
// server sends.
func (m *member) parse(text string) *Capabilities {
	if m == nil {
		return ParseCapabilities(text)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if i := slices.IndexFunc(m.parsed[:], func(c *Capabilities) bool { return c != nil && c.text == text }); i >= 0 {
		return m.parsed[i]
	}
	copy(m.parsed[1:], m.parsed[:])
	m.parsed[0] = ParseCapabilities(text)
	return m.parsed[0]
}

func (m *member) recordMechanisms(c *Capabilities) {
	if m != nil {
		m.storeCapabilities(&m.mechanisms, c)
	}
}

func (m *member) recordCapabilities(c *Capabilities) {
	if m != nil {
		m.storeCapabilities(&m.offers, c)
	}
}

func (m *member) storeCapabilities(known **Capabilities, c *Capabilities) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if *known != c && !slices.Equal((*known).Names(), c.Names()) {
		m.registry.generation.Add(1)
	}
	*known = c
}
