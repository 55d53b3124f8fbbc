package operations

import (
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func distinctMatches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func TestMetricsPageNamesEveryMetric(t *testing.T) {
	t.Parallel()
	p, _ := rig.StartProxyWithAllMetrics(t, lab.ServerBinary(t))
	_, exposed := p.Get(t, "/metrics")
	served := distinctMatches(`(?m)^# TYPE (imapproxy_\w+ \w+)$`, exposed)

	rows := strings.ReplaceAll(rig.ReadFile(t, "../../docs/reference/metrics.md"), "` | ", " ")
	if documented := distinctMatches("(?m)^\\| `(imapproxy_\\w+ \\w+)", rows); !slices.Equal(served, documented) {
		t.Errorf("the proxy serves\n%q\nand docs/reference/metrics.md names\n%q", served, documented)
	}
	for _, name := range distinctMatches(`(imapproxy_\w+|process_\w+)`, rig.ReadFile(t, "../../deploy/prometheus/alerts.yml")) {
		if !strings.Contains(exposed, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which the proxy does not serve", name)
		}
	}
	lint := exec.Command(lab.RequireProgram(t, "promtool"), "check", "metrics")
	lint.Stdin = strings.NewReader(exposed)
	lab.Run(t, lint)
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	lab.Run(t, exec.Command(lab.RequireProgram(t, "promtool"), "test", "rules", "../../deploy/prometheus/alerts_test.yml", "../../deploy/prometheus/audit_alerts_test.yml"))

	alerts := distinctMatches(`- alert: (\w+)`, rig.ReadFile(t, "../../deploy/prometheus/alerts.yml"))
	for _, path := range []string{"../../deploy/prometheus/alerts_test.yml", "../../docs/reference/metrics.md"} {
		if named := distinctMatches(`\b(Imapproxy\w+)`, rig.ReadFile(t, path)); !slices.Equal(named, alerts) {
			t.Errorf("%s names %q, want %q", path, named, alerts)
		}
	}
}

func TestEveryDashboardQueryFindsData(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	binary, dir, addr := lab.RequireProgram(t, "prometheus"), lab.Dir(t), lab.FreeAddr(t)
	p, c := rig.StartProxyWithAllMetrics(t, lab.ServerBinary(t))
	lab.WriteFile(t, dir, "alerts.yml", rig.ReadFile(t, "../../deploy/prometheus/alerts.yml"))
	config := strings.NewReplacer("127.0.0.1:9143", p.Admin, "15s", "200ms").Replace(rig.ReadFile(t, "../../deploy/prometheus/prometheus.yml"))
	lab.Start(t, exec.Command(binary, "--config.file", lab.WriteFile(t, dir, "prometheus.yml", config),
		"--storage.tsdb.path", dir+"/data", "--web.listen-address", addr))

	dashboard := rig.FromJSON[struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}](t, rig.ReadFile(t, "../../deploy/grafana/imapproxy.json"))
	variables := strings.NewReplacer("$instance", p.Admin, "$__rate_interval", "1m")
	var queries []string
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	for _, query := range queries {
		lab.WaitUntil(t, "a number from "+query, func() bool {
			c.OK("SELECT INBOX") // A quantile needs commands between two scrapes.
			status, body, _ := rig.FetchHTTP(http.MethodGet, "http://"+addr+"/api/v1/query?query="+url.QueryEscape(query), "")
			if status == http.StatusBadRequest || status == http.StatusUnprocessableEntity {
				t.Fatalf("%s: %s", query, body)
			}
			return status == http.StatusOK && strings.Contains(body, `"value":`) && !strings.Contains(body, "NaN")
		})
	}
}
