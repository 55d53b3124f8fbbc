package daemon

import (
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	model "github.com/prometheus/client_model/go"

	"github.com/imapproxy/imapproxy/metrics"
)

// newMetrics makes the proxy's metrics and those of the process around it.
func (d *daemon) newMetrics() prometheus.Gatherer {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		expiryCollector(d.certificates),
	)
	d.metrics, d.ownMetrics = metrics.New(registry), registry
	d.reloadFailed = promauto.With(registry).NewGauge(prometheus.GaugeOpts{
		Name: "imapproxy_config_reload_failed",
		Help: "1 if the last reload was refused, so that the file is not what is in force.",
	})
	promauto.With(registry).NewGauge(prometheus.GaugeOpts{
		Name:        "imapproxy_build_info",
		Help:        "Always 1. The labels name the build.",
		ConstLabels: prometheus.Labels{"version": d.version, "goversion": runtime.Version()},
	}).Set(1)
	return prometheus.GathererFunc(func() ([]*model.MetricFamily, error) {
		if d.config.Load().Consul == nil {
			d.metrics.TableConfirmed() // A table from the file does not age.
		}
		families, err := registry.Gather()
		return d.predecessors.addTo(families), err
	})
}

type expiries struct {
	certificates *certificates
	desc         *prometheus.Desc
}

func expiryCollector(c *certificates) prometheus.Collector {
	return expiries{c, prometheus.NewDesc("imapproxy_certificate_expiry_timestamp_seconds",
		"When each certificate in use expires.", []string{"file"}, nil)}
}

func (e expiries) Describe(out chan<- *prometheus.Desc) { out <- e.desc }

func (e expiries) Collect(out chan<- prometheus.Metric) {
	seen := map[string]bool{} // A repeated label would fail the whole scrape.
	for _, pair := range e.certificates.all() {
		if file := pair.files.Cert; !seen[file] {
			seen[file] = true
			out <- prometheus.MustNewConstMetric(e.desc, prometheus.GaugeValue, float64(pair.current.Load().Leaf.NotAfter.Unix()), file)
		}
	}
}
