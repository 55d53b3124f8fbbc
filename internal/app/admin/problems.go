package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	dto "github.com/prometheus/client_model/go"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	critical = "critical"
	warning  = "warning"
	// staleTable is three of the intervals at which Consul confirms the table.
	staleTable = 30 * time.Second
)

// A problem says what is wrong, since when if that is known, and whom it affects.
type problem struct {
	Severity string    `json:"severity"`
	What     string    `json:"what"`
	Affects  string    `json:"affects"`
	Since    time.Time `json:"since,omitzero"`
	// Backend is set if the problem is one backend's.
	Backend string `json:"backend,omitempty"`
}

// gauges are the proxy's metrics by name, so that the page and the alerts always agree.
type gauges map[string][]*dto.Metric

func (s *server) gauges() (gauges, error) {
	families, err := s.Gatherer.Gather()
	all := gauges{}
	for _, family := range families {
		all[family.GetName()] = family.GetMetric()
	}
	return all, err
}

func (g gauges) value(name string) (sum float64) {
	for _, metric := range g[name] {
		sum += metric.GetGauge().GetValue()
	}
	return sum
}

// isSetFor reports whether the gauge name, whose only label is backend, is nonzero for that backend.
func (g gauges) isSetFor(name, backend string) bool {
	return slices.ContainsFunc(g[name], func(metric *dto.Metric) bool {
		return metric.GetLabel()[0].GetValue() == backend && metric.GetGauge().GetValue() != 0
	})
}

// problems returns the critical ones first.
func (s *server) problems(c *clusterReply, g gauges) (all []problem) {
	if s.isStopping() {
		all = append(all, problem{Severity: critical, What: "This proxy is stopping.", Affects: "Its clients. New connections are refused."})
	}
	table := s.Proxy.Table()
	if table == nil || len(table.Backends()) == 0 {
		all = append(all, problem{Severity: critical, What: "This proxy has no routing table.", Affects: "Nobody can log in.", Since: s.started.UTC()})
	} else {
		for _, b := range s.describeBackends(table.Backends()) {
			if b.State == stateDown {
				what := fmt.Sprintf("%s is down: %s", b.Name, strings.TrimPrefix(b.Error, "backend "+b.Name+": "))
				all = append(all, problem{critical, what, s.getImpact(b.Name).describe(), b.Since, b.Name})
			} else if g.isSetFor("imapproxy_backend_slow", b.Name) {
				all = append(all, problem{Severity: warning, What: b.Name + " is slow.", Affects: s.getImpact(b.Name).describe(), Backend: b.Name})
			}
		}
		for key, route := range table.Unavailable() {
			all = append(all, problem{Severity: critical, What: fmt.Sprintf("The route %s is unavailable: %v", key, route.Err), Affects: "Its mail cannot be reached. imapproxy check lists all such routes."})
			break
		}
	}
	for _, metric := range g["imapproxy_endpoint_up"] {
		if labels := metric.GetLabel(); metric.GetGauge().GetValue() == 0 {
			all = append(all, problem{Severity: critical, What: fmt.Sprintf("%s does not answer by %s.", labels[0].GetValue(), labels[1].GetValue()), Affects: "Its users, in that protocol."})
		}
	}
	if g.value("imapproxy_table_damaged") > 0 {
		all = append(all, problem{Severity: critical, What: "A part of the table in Consul is missing or bad.", Affects: "Users whose routes are lost. imapproxy check names the key."})
	}
	rolledBack := g.value("imapproxy_table_rolled_back") > 0
	if rolledBack {
		all = append(all, problem{Severity: critical, What: "The table in Consul is older than this proxy's, or only partly restored.", Affects: "Moves and route changes. This proxy keeps its table until imapproxy table accept."})
	}
	if g.value("imapproxy_config_reload_failed") > 0 {
		all = append(all, problem{Severity: warning, What: "The last reload was refused.", Affects: "Nobody yet, but this proxy would not start again."})
	}
	if c.Consul != nil {
		if age := time.Duration(c.Consul.TableAgeSeconds * float64(time.Second)); c.Consul.Error != "" || age > staleTable && !rolledBack {
			all = append(all, problem{Severity: warning, What: "Consul has not confirmed the table.", Affects: "Nobody yet. Mail works, but routes cannot change.", Since: c.Time.Add(-age)})
		}
	}
	for _, p := range c.Pairs {
		all = append(all, p.listProblems()...)
	}
	for _, p := range c.Proxies {
		if p.Stopped {
			all = append(all, problem{Severity: warning, What: fmt.Sprintf("The proxy %s has stopped.", p.ID), Affects: "Moves, which wait for it."})
		}
	}
	for _, m := range c.Migrations {
		if m.Failed > 0 {
			all = append(all, problem{Severity: warning, What: fmt.Sprintf("The migration from %s has failures.", m.From), Affects: users(m.Failed) + " still there."})
		}
		if m.Waiting > 0 && len(m.Workers) == 0 {
			all = append(all, problem{Severity: warning, What: fmt.Sprintf("Nobody is at work on the migration from %s.", m.From), Affects: users(m.Waiting) + " waiting."})
		}
	}
	slices.SortStableFunc(all, func(a, b problem) int { return strings.Compare(a.Severity, b.Severity) })
	return all
}

func users(n int) string {
	if n == 1 {
		return "1 user"
	}
	return fmt.Sprintf("%d users", n)
}

func (p pairState) listProblems() (all []problem) {
	if p.Buckets.FailedOver > 0 {
		all = append(all, problem{Severity: warning, What: fmt.Sprintf("%s is failed over to %s.", p.Primary, p.Standby), Affects: "Its mail has no second copy until imapproxy failback."})
	}
	if behind := p.Buckets.OutOfSync + p.Buckets.CatchingUp; behind > 0 {
		what := strings.TrimSpace(fmt.Sprintf("The standby %s of %s is out of sync. %s", p.Standby, p.Primary, p.Reason))
		all = append(all, problem{Severity: critical, What: what, Affects: fmt.Sprintf("The users in %d of %d buckets, whom imapproxy replicate status names.", behind, routing.Buckets)})
	}
	if p.Replicator == nil {
		all = append(all, problem{Severity: critical, What: fmt.Sprintf("No replicator serves %s.", p.Primary), Affects: "Its users' new mail has no second copy. Run imapproxy replicate."})
	}
	return all
}
