package admin

import (
	"fmt"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

func TestSlowBackendProblemNamesAffectedUsers(t *testing.T) {
	routes := map[string][]string{"default": {"home", "replica"}, "user/ann/Archive": {"archive", "replica"}}
	for i := range 7 {
		routes[fmt.Sprint("user/u", i)] = []string{"mail1"}
	}
	cluster := &routing.Cluster{Backends: map[string]routing.Backend{}}
	for name, backends := range routes {
		key, err := routing.ParseKey(name)
		if err != nil {
			t.Fatal(err)
		}
		cluster.Routes = append(cluster.Routes, routing.Entry{Key: key, Spec: &routing.Spec{Backends: backends, Mode: routing.ModeRefer}})
	}
	cases := map[string]string{
		"home":    "All users whom default or a domain sends there.",
		"mail1":   "7 users: u0, u1, u2, u3, u4 and 2 more.",
		"archive": "Mailboxes: user/ann/Archive.",
		"replica": "It is only a replica or a standby: other backends serve its routes, with less redundancy.",
		"unused":  "Nobody: no route uses it.",
	}
	registry := prometheus.NewRegistry()
	slow := promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: "imapproxy_backend_slow"}, []string{"backend"})
	for name := range cases {
		// Foreign backends, so that the proxy connects to nothing.
		cluster.Backends[name] = routing.Backend{Public: name + ".example.org"}
	}
	s := &server{Options: Options{Gatherer: registry, Proxy: proxy.New(proxy.Options{Logger: zap.NewNop(), Metrics: metrics.New(prometheus.NewRegistry())})}}
	s.Proxy.SetTable(routing.New(cluster))

	for name, expected := range cases {
		slow.WithLabelValues(name).Set(1)
		gauges, err := s.gauges()
		if err != nil {
			t.Fatal(err)
		}
		problems := s.problems(new(clusterReply), gauges)
		if len(problems) != 1 || problems[0].What != name+" is slow." || problems[0].Backend != name || problems[0].Affects != expected {
			t.Errorf("%s: got %+v, expected one problem that affects %q", name, problems, expected)
		}
		slow.WithLabelValues(name).Set(0)
	}
}
