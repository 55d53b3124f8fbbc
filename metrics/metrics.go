// Package metrics holds imapproxy's Prometheus collectors.
//
// Every label has a bounded set of values: a command that the proxy knows, a
// configured backend, a result or the name of a limit. None is ever a user, a
// mailbox or an address.
package metrics

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const prefix = "imapproxy_"

// A Set is the collectors of one proxy. Their labels are given in order.
type Set struct {
	Sessions           prometheus.Gauge
	Connections        prometheus.Counter
	Logins             *prometheus.CounterVec   // result
	Commands           *prometheus.CounterVec   // command, result
	CommandSeconds     *prometheus.HistogramVec // command
	Referrals          *prometheus.CounterVec   // backend
	ClientBytes        *prometheus.CounterVec   // direction
	BackendBytes       *prometheus.CounterVec   // backend, direction
	BackendErrors      *prometheus.CounterVec   // backend, kind
	BackendConnections *prometheus.GaugeVec     // backend
	BackendUp          *prometheus.GaugeVec     // backend
	BackendSlow        *prometheus.GaugeVec     // backend
	BackendSeconds     *prometheus.HistogramVec // backend
	EndpointUp         *prometheus.GaugeVec     // backend, protocol
	Deliveries         *prometheus.CounterVec   // backend, result
	Submissions        *prometheus.CounterVec   // result
	ProtocolSessions   *prometheus.GaugeVec     // protocol
	MigrationUsers     *prometheus.GaugeVec     // backend, state
	MigrationWorkers   *prometheus.GaugeVec     // backend
	Handovers          *prometheus.CounterVec   // result
	StandbyBuckets     *prometheus.GaugeVec     // backend, state
	StandbyWrites      *prometheus.CounterVec   // backend, result
	StandbyLag         *prometheus.GaugeVec     // backend
	ReplicatorUp       *prometheus.GaugeVec     // backend
	Transferred        prometheus.Counter
	LimitHits          *prometheus.CounterVec // limit
	Panics             prometheus.Counter
	Routes             prometheus.Gauge
	BadEntries         prometheus.Counter
	ConsulErrors       prometheus.Counter
	TableDamaged       prometheus.Gauge
	TableRolledBack    prometheus.Gauge
	UnroutedLogins     prometheus.Counter

	confirmed atomic.Pointer[time.Time]
}

// New registers a Set.
func New(registry prometheus.Registerer) *Set {
	f := promauto.With(registry)
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: prefix + name, Help: help}
	}
	gauge := func(name, help string) prometheus.GaugeOpts {
		return prometheus.GaugeOpts{Name: prefix + name, Help: help}
	}
	s := &Set{
		Sessions:    f.NewGauge(gauge("sessions", "Client connections that are open.")),
		Connections: f.NewCounter(counter("connections_total", "Client connections accepted.")),
		Logins: f.NewCounterVec(counter("logins_total",
			"Login attempts, by result: ok, failed, unavailable, referred or refused."), []string{"result"}),
		Commands: f.NewCounterVec(counter("commands_total",
			"Commands answered, by command and result: ok, no or bad."), []string{"command", "result"}),
		CommandSeconds: f.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "command_duration_seconds", Help: "Time from reading a command to answering it.",
			Buckets: []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 60},
		}, []string{"command"}),
		Referrals: f.NewCounterVec(counter("referrals_total",
			"Referrals sent to clients, by the first backend that they name."), []string{"backend"}),
		ClientBytes: f.NewCounterVec(counter("client_bytes_total",
			"Bytes received from (in) and sent to (out) clients."), []string{"direction"}),
		BackendBytes: f.NewCounterVec(counter("backend_bytes_total",
			"Bytes received from (in) and sent to (out) backends."), []string{"backend", "direction"}),
		BackendErrors: f.NewCounterVec(counter("backend_errors_total",
			"Backend failures, by kind: connect, login or lost."), []string{"backend", "kind"}),
		BackendConnections: f.NewGaugeVec(gauge("backend_connections", "Connections that are open to a backend."), []string{"backend"}),
		BackendUp:          f.NewGaugeVec(gauge("backend_up", "1 while a backend is taken to be healthy, else 0."), []string{"backend"}),
		BackendSlow:        f.NewGaugeVec(gauge("backend_slow", "1 while a quarter of a backend's commands wait a second or more for a response, else 0."), []string{"backend"}),
		BackendSeconds: f.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "backend_latency_seconds", Help: "Time from sending a command to a backend to its first response.",
			Buckets: []float64{.001, .005, .025, .1, .25, .5, 1, 2.5, 5, 10, 30},
		}, []string{"backend"}),
		EndpointUp: f.NewGaugeVec(gauge("endpoint_up",
			"1 while a backend's LMTP, POP3, ManageSieve or submission address is taken to be healthy, else 0."), []string{"backend", "protocol"}),
		MigrationUsers: f.NewGaugeVec(gauge("migration_users",
			"Users of the migration from a backend, by state: moved, failed or waiting."), []string{"backend", "state"}),
		MigrationWorkers: f.NewGaugeVec(gauge("migration_workers", "Processes at work on the migration from a backend."), []string{"backend"}),
		Deliveries: f.NewCounterVec(counter("deliveries_total",
			"LMTP recipients, by result: delivered, deferred or rejected."), []string{"backend", "result"}),
		Submissions: f.NewCounterVec(counter("submissions_total",
			"Messages sent by clients, by result: accepted, deferred or rejected."), []string{"result"}),
		Handovers: f.NewCounterVec(counter("handovers_total",
			"IMAP sessions whose mail has moved, by result: ok if the session went on, or else ended."), []string{"result"}),
		StandbyBuckets: f.NewGaugeVec(gauge("standby_buckets",
			"The 256 buckets of a backend with a standby, by state: in_sync, catching_up, out_of_sync or failed_over."), []string{"backend", "state"}),
		StandbyWrites: f.NewCounterVec(counter("standby_writes_total",
			"Messages stored on a backend with a standby, by result: replicated, queued, out_of_sync or deferred."), []string{"backend", "result"}),
		StandbyLag:       f.NewGaugeVec(gauge("standby_lag_seconds", "Age of the oldest known change that a backend's standby lacks."), []string{"backend"}),
		ReplicatorUp:     f.NewGaugeVec(gauge("replicator_up", "1 while the replicator of a backend answers this proxy, else 0."), []string{"backend"}),
		ProtocolSessions: f.NewGaugeVec(gauge("protocol_sessions", "LMTP, POP3, ManageSieve and submission connections that are open."), []string{"protocol"}),
		Transferred:      f.NewCounter(counter("transferred_messages_total", "Messages copied from one backend to another.")),
		LimitHits:        f.NewCounterVec(counter("limit_hits_total", "Times that a limit or deadline was reached."), []string{"limit"}),
		Panics:           f.NewCounter(counter("panics_total", "Sessions ended by a fault in the proxy.")),
		Routes:           f.NewGauge(gauge("table_routes", "Routes in the table.")),
		BadEntries:       f.NewCounter(counter("table_bad_entries_total", "Values in Consul that could not be used.")),
		ConsulErrors:     f.NewCounter(counter("consul_errors_total", "Requests to Consul that failed.")),
		TableRolledBack:  f.NewGauge(gauge("table_rolled_back", "1 while the table in Consul is older than this proxy's or partly restored, and is not followed.")),
		TableDamaged:     f.NewGauge(gauge("table_damaged", "1 while a part of the table in Consul is missing or cannot be used.")),
		UnroutedLogins:   f.NewCounter(counter("unrouted_logins_total", "Logins of users whom no route matches.")),
	}
	s.TableConfirmed()
	f.NewGaugeFunc(gauge("table_age_seconds", "Time since the table was last known to be current."),
		func() float64 { return time.Since(*s.confirmed.Load()).Seconds() })
	for _, result := range []string{"ok", "failed", "unavailable", "referred", "refused"} {
		s.Logins.WithLabelValues(result)
	}
	for _, result := range []string{"accepted", "deferred", "rejected"} {
		s.Submissions.WithLabelValues(result)
	}
	for _, result := range []string{"ok", "ended"} {
		s.Handovers.WithLabelValues(result)
	}
	s.LimitHits.WithLabelValues("connections") // increase() in an alert misses a series' first value.
	return s
}

// TableConfirmed records that the table's source has just shown it to be current.
func (s *Set) TableConfirmed() {
	now := time.Now()
	s.confirmed.Store(&now)
}
