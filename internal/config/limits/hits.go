package limits

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/metrics"
)

// Hits counts how often each limit is reached.
type Hits struct{ counters *prometheus.CounterVec }

// HitsIn returns the Hits that are counted in a set of metrics.
func HitsIn(m *metrics.Set) Hits { return Hits{m.LimitHits} }

// Count counts that a limit was reached. limit is its key in the configuration file.
func (h Hits) Count(limit string) { h.counters.WithLabelValues(limit).Inc() }
