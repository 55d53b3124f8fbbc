package audit

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// WriteMetrics atomically replaces the file at path with the report's counts, in Prometheus's text format.
func (r *Report) WriteMetrics(path string) error {
	registry := prometheus.NewRegistry()
	newGauge := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: "imapproxy_audit_" + name, Help: help}, labels)
	}
	unreachable := newGauge("unreachable_mailboxes", "Mailboxes with mail that no client can reach.", "backend")
	failures := newGauge("failures", "Accounts and other parts of a backend that could not be searched.", "backend")
	for _, b := range r.Backends {
		unreachable.WithLabelValues(b.Name)
		failures.WithLabelValues(b.Name).Set(float64(len(b.Failures)))
	}
	for _, u := range r.Unreachable {
		unreachable.WithLabelValues(u.Backend).Inc()
	}
	newGauge("last_run_timestamp_seconds", "When the audit ended.").WithLabelValues().SetToCurrentTime()
	if err := prometheus.WriteToTextfile(path, registry); err != nil {
		return fmt.Errorf("write the metrics to %s: %w", path, err)
	}
	return nil
}
