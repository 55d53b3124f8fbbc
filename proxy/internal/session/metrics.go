package session

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
)

// commandMeters are a command's collectors, looked up once.
type commandMeters struct {
	ok, no, bad prometheus.Counter
	seconds     prometheus.Observer
}

// count records a command's result, which is OK, NO or BAD.
func (s *Session) count(spec *Spec, began time.Time, result string) {
	m := spec.meters.Load()
	if m == nil {
		all := s.service.metrics
		m = &commandMeters{
			all.Commands.WithLabelValues(spec.name, "ok"), all.Commands.WithLabelValues(spec.name, "no"),
			all.Commands.WithLabelValues(spec.name, "bad"), all.CommandSeconds.WithLabelValues(spec.name),
		}
		spec.meters.Store(m)
	}
	m.seconds.Observe(time.Since(began).Seconds())
	switch result {
	case "OK":
		m.ok.Inc()
		s.badCommands = 0
	case "NO":
		m.no.Inc()
	default:
		m.bad.Inc()
		s.badCommands++
	}
	if s.service.log.Core().Enabled(TraceLevel) {
		s.log.Write(TraceLevel, "reply", zap.String("command", spec.name), zap.String("result", result))
	}
}
