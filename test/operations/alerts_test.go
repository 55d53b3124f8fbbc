package operations

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A prometheusServer evaluates the shipped rules, with their durations shortened to seconds.
type prometheusServer struct {
	*testing.T
	addr string
}

// startPrometheus returns after the first scrape of p, once ImapproxyAbsent has fired and cleared.
func startPrometheus(t *testing.T, p *lab.Proxy) prometheusServer {
	t.Helper()
	binary, dir, s := lab.RequireProgram(t, "prometheus"), lab.Dir(t), prometheusServer{t, lab.FreeAddr(t)}
	rules := rig.ReadFile(t, "../../deploy/prometheus/alerts.yml")
	rules = regexp.MustCompile(`for: \d+m`).ReplaceAllString(rules, "for: 400ms")
	rules = regexp.MustCompile(`\[\d+m\]`).ReplaceAllString(rules, "[4s]")
	// Consul confirms the table about every 10 seconds.
	rules = strings.NewReplacer("offset 30m", "offset 4s", "table_age_seconds > 60", "table_age_seconds > 13").Replace(rules)
	lab.WriteFile(t, dir, "alerts.yml", rules)
	config := strings.NewReplacer("127.0.0.1:9143", p.Admin, "15s", "200ms").Replace(rig.ReadFile(t, "../../deploy/prometheus/prometheus.yml"))
	lab.Start(t, exec.Command(binary, "--config.file", lab.WriteFile(t, dir, "prometheus.yml", config+"global: {evaluation_interval: 200ms}\n"),
		"--storage.tsdb.path", dir+"/data", "--web.listen-address", s.addr))
	// Prometheus discovers its targets only after some seconds.
	s.awaitQuery(`ALERTS{alertname="ImapproxyAbsent", alertstate="firing"}`, true, func() {})
	s.awaitQuery(`up == 1`, true, func() {})
	s.awaitQuery(`ALERTS{alertname="ImapproxyAbsent"}`, false, func() {})
	return s
}

// awaitQuery calls traffic until query has a result, or without hasResult, has none.
func (s prometheusServer) awaitQuery(query string, hasResult bool, traffic func()) {
	s.Helper()
	lab.WaitUntil(s, fmt.Sprintf("a result of %s to be %v", query, hasResult), func() bool {
		traffic()
		status, body, _ := rig.FetchHTTP(http.MethodGet, "http://"+s.addr+"/api/v1/query?query="+url.QueryEscape(query), "")
		return status == http.StatusOK && strings.Contains(body, `"value":`) == hasResult
	})
}

// An alertCase is a fault, and the alerts that it must raise.
type alertCase struct {
	// alerts are names without "Imapproxy", each followed by any label matchers after a space.
	alerts []string
	// traffic, if set, is repeated while the alerts are awaited.
	cause, traffic, repair func()
}

func (s prometheusServer) expectFireAndClear(c alertCase) {
	s.Helper()
	await := func(matchers string, hasResult bool, traffic func()) {
		s.Helper()
		if traffic == nil {
			traffic = func() {}
		}
		for _, alert := range c.alerts {
			name, labels, _ := strings.Cut(alert, " ")
			s.awaitQuery(fmt.Sprintf(`ALERTS{alertname="Imapproxy%s", %s%s}`, name, matchers, labels), hasResult, traffic)
		}
	}
	await("", false, nil)
	if c.cause != nil {
		c.cause()
	}
	await(`alertstate="firing", `, true, c.traffic)
	if c.repair != nil {
		c.repair()
	}
	await("", false, nil)
}

func TestBackendAlertsFireAndClear(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	var isHung, isSlow atomic.Bool
	respond := func(c *lab.FakeConn) {
		if isHung.Load() {
			c.Hang()
			return
		} else if isSlow.Load() && c.Name == "CHECK" {
			time.Sleep(1100 * time.Millisecond) // The backend's latency.
		}
		c.Respond("$tag OK done")
	}
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"NOOP": respond, "CHECK": respond}})
	dovecot, user := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true}), lab.NewUser(t)
	p := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"mail1": rig.WithEndpoints(dovecot), "fake": lab.Entry(fake.Addr)},
		Routes:   map[string]string{"default": "mail1", "user/alice": "fake"},
	}.YAML()+`listen: [{address: "${imap}"}, {address: "${lmtp}", protocol: lmtp}]`+"\nlimits: {health_interval: 200ms, connect_timeout: 1s}\n")
	s := startPrometheus(t, p)

	s.expectFireAndClear(alertCase{alerts: []string{`BackendDown backend="fake"`}, cause: func() { isHung.Store(true) }, repair: func() { isHung.Store(false) }})

	c := p.Login(t, "alice")
	c.OK("SELECT INBOX")
	s.expectFireAndClear(alertCase{alerts: []string{`BackendSlow backend="fake"`}, cause: func() { isSlow.Store(true) }, traffic: func() { c.OK("CHECK") }, repair: func() {
		isSlow.Store(false)
		lab.WaitUntil(t, "backend_slow to be 0", func() bool {
			c.OK("CHECK")
			return p.Metric(t, "imapproxy_backend_slow") == 0
		})
	}})
	p.AwaitLog(t, `"user":"alice","backend":"fake","command":"CHECK","latency":1.`)

	mx, login := rig.DialLMTP(t, p.AddrOf("lmtp")), lab.Dial(t, p.Addr)
	s.expectFireAndClear(alertCase{
		alerts: []string{`BackendDown backend="mail1"`, `EndpointDown backend="mail1"`, `BackendErrors backend="mail1"`, "LoginsUnavailable", "DeliveriesDeferred"},
		cause:  dovecot.Kill,
		traffic: func() {
			login.Do("LOGIN " + user + " " + lab.Password)
			mx.Run("C: MAIL FROM:<>\nS: 250 ...\nC: RCPT TO:<" + user + ">\nS: 4...\nC: RSET\nS: 250 ...")
		},
		repair: func() { dovecot.Start(t) },
	})
}

// formatExpiringTLSSection returns a tls section whose certificate expires in a day.
func formatExpiringTLSSection(t *testing.T) string {
	t.Helper()
	issued := lab.NewCA(t).Issue(t)
	template := *issued.TLS.Leaf
	template.NotAfter = time.Now().Add(24 * time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, template.PublicKey, issued.TLS.PrivateKey)
	rig.NoError(t, err)
	file := lab.WriteFile(t, lab.Dir(t), "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	return fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", file, issued.KeyFile)
}

func TestProcessAlertsFireAndClear(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	config := "limits: {connections: 1, failed_login_delay: 0s}\n" + lab.Cluster{
		Backends: map[string]string{"fake": lab.Entry(lab.StartFake(t, lab.Script{}).Addr)}, Routes: map[string]string{"user/alice": "fake"},
	}.YAML()
	p := lab.StartProxy(t, config)
	s, c := startPrometheus(t, p), lab.Dial(t, p.Addr)
	reload := func(config string) func() {
		return func() {
			p.Rewrite(t, config)
			p.Signal(t, syscall.SIGHUP)
		}
	}
	limitDescriptors := func(count int) {
		lab.Run(t, exec.Command(lab.RequireProgram(t, "prlimit"), fmt.Sprint("--pid=", p.PID()), fmt.Sprintf("--nofile=%d:", count)))
	}
	for _, test := range []alertCase{
		{alerts: []string{"ConnectionLimit"}, cause: func() { lab.Dial(t, p.Addr).ReadToEnd() }}, // One refusal is enough.
		{alerts: []string{"UnroutedLogins"}, cause: func() { c.Do("LOGIN bob pass") }},
		{alerts: []string{"ReloadFailed"}, cause: reload(config + "unknown_key: 1\n"), repair: reload(config)},
		{alerts: []string{"CertificateExpiring"}, cause: reload(config + formatExpiringTLSSection(t)), repair: reload(config)},
		{
			alerts: []string{"DescriptorsLow"},
			cause:  func() { limitDescriptors(int(p.Metric(t, "process_open_fds")) + 2) },
			repair: func() { limitDescriptors(1024) },
		},
		{alerts: []string{"Down"}, cause: func() { p.Signal(t, syscall.SIGSTOP) }, repair: func() { p.Signal(t, syscall.SIGCONT) }},
	} {
		s.expectFireAndClear(test)
	}
	p.AwaitLog(t, `"limit":"connections"`)
}

func TestConsulAlertsFireAndClear(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{})
	consul := lab.StartConsul(t, lab.ConsulOptions{Durable: true})
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": fake.Addr, "new": lab.StartFake(t, lab.Script{}).Addr})
	routes := lab.WriteFile(t, c.Dir, "map.csv", "user/alice,new\n")
	c.Expect("route import --yes "+routes, 0, "Imported ...")
	c.Put("routes/user/carol", "{")
	s := startPrometheus(t, c.StartProxy("p"))
	s.awaitQuery(`ALERTS{alertname="ImapproxyBadEntry", alertstate="firing"}`, true, func() {})
	c.Remove("routes/user/carol")
	for _, test := range []alertCase{
		{alerts: []string{"BadEntry"}, cause: func() { c.Put("routes/user/bob", "{") }, repair: func() { c.Remove("routes/user/bob") }},
		{alerts: []string{"TableDamaged"}, cause: func() { c.Remove("manifest") }, repair: func() {
			c.Expect("route import --yes --replace "+lab.WriteFile(t, c.Dir, "all.csv", "default,old\nuser/alice,new\n"), 0, "Imported ...")
		}},
		{alerts: []string{"TableStale"}, cause: func() { consul.Stop(t) }, repair: func() { consul.Start(t) }},
		{
			alerts: []string{`MigrationStopped backend="old"`, `MigrationFailures backend="old"`},
			cause: func() {
				c.Put("migrations/old/plan", `{"format": 1, "to": ["new"], "total": 2}`)
				c.Put("migrations/old/buckets/017", `{"failed": 1}`)
			},
			repair: func() { c.Remove("migrations/") },
		},
		{
			alerts: []string{`ReplicatorDown backend="old"`, `StandbyOutOfSync backend="old"`},
			cause:  func() { c.Put("backends/old", lab.Entry(fake.Addr, "master: cluster", "standby: new")) },
			repair: func() { c.Put("backends/old", lab.Entry(fake.Addr, "master: cluster")) },
		},
		{
			alerts: []string{`FailedOver backend="old"`},
			cause: func() {
				c.Put("backends/old", lab.Entry(fake.Addr, "master: cluster", "standby: new"))
				c.Put("failovers/old", `{"standby": "new", "roles": "`+strings.Repeat("s", 256)+`"}`)
			},
			repair: func() { c.Put("failovers/old", `{"standby": "new", "roles": "`+strings.Repeat("p", 256)+`"}`) },
		},
		{
			alerts: []string{"TableRolledBack"},
			cause: func() {
				snapshot := consul.API(t, "GET", "/v1/snapshot", "")
				c.Expect("route set user/dave new --yes", 0, "...")
				s.awaitQuery("imapproxy_table_routes == 3", true, func() {})
				consul.API(t, "PUT", "/v1/snapshot", snapshot)
			},
			repair: func() { c.Expect("table accept --yes", 0, "...Accepted...") },
		},
	} {
		s.expectFireAndClear(test)
	}
}
