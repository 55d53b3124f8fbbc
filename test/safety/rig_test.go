// Package safety tests limits, hostile input and failing backends. The proxy
// runs in the test's own process, so that anything that it leaks can be seen,
// and its backends are scripted, since real ones do not fail on demand.
package safety

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

// Fuzzing leaves the goroutine that listens for an interrupt.
func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

const masterSecret = "master-s3cret"

// A setup says how a rig differs from the plainest: everyone's home is one
// fake, and alice's folder Side is on another.
type setup struct {
	home, side         lab.Script
	homeKeys, sideKeys string // more of a backend's entry
	cluster            func(*lab.Cluster)
	limits             string // the configuration file's section, without its braces
	options            func(*proxy.Options)
	listener           proxy.Listener
	wrap               func(net.Conn) net.Conn // each client's connection
	panics             float64                 // how many are expected
}

// A rig is a running proxy. When its test ends, and so its clients have gone,
// it must be left with no session and no backend connection.
type rig struct {
	*proxy.Server
	addr       string
	home, side *lab.Fake
	cluster    *routing.Cluster
	registry   *prometheus.Registry
	logs       *observer.ObservedLogs
}

func start(t testing.TB, s setup) *rig {
	t.Helper()
	r := &rig{home: lab.StartFake(t, s.home), side: lab.StartFake(t, s.side), registry: prometheus.NewRegistry()}
	entry := func(f *lab.Fake, keys string) string {
		return fmt.Sprintf("{address: %q, %s}", f.Addr, cmp.Or(keys, "tls: none"))
	}
	cluster := lab.Cluster{
		Backends: map[string]string{"home": entry(r.home, s.homeKeys), "side": entry(r.side, s.sideKeys)},
		Routes:   map[string]string{"default": "home", "user/alice/Side": "side"},
	}
	if s.cluster != nil {
		s.cluster(&cluster)
	}
	for key, value := range map[string]string{"failed_login_delay": "0s", "health_interval": "1h"} {
		if !strings.Contains(s.limits, key) {
			s.limits = key + ": " + value + ", " + s.limits
		}
	}
	file, err := config.LoadCluster(lab.WriteFile(t, t.TempDir(), "proxy.yaml", cluster.YAML()+"limits: {"+strings.TrimSuffix(s.limits, ", ")+"}\n"))
	noError(t, err)

	core, logs := observer.New(proxy.TraceLevel)
	options := proxy.Options{
		Logger: zap.New(core), Metrics: metrics.New(r.registry), Limits: file.Limits,
		Credentials: map[string]proxy.Credential{"cluster": {User: lab.Master, Password: masterSecret}},
	}
	if s.options != nil {
		s.options(&options)
	}
	r.Server, r.cluster, r.logs = proxy.New(options), file.Cluster, logs
	r.SetTable(routing.New(r.cluster))

	ln, err := net.Listen("tcp", "127.0.0.1:0")
	noError(t, err)
	r.addr = ln.Addr().String()
	served := make(chan error)
	go func() { served <- r.Serve(wrappingListener{ln, s.wrap}, s.listener) }()
	t.Cleanup(func() {
		_ = ln.Close()
		noError(t, <-served)
		r.stop(t, s.panics)
	})
	return r
}

func (r *rig) stop(t testing.TB, panics float64) {
	ctx, cancel := context.WithTimeout(context.Background(), lab.Timeout)
	defer cancel()
	if t.Failed() {
		cancel()
	}
	if err := r.Drain(ctx); err != nil && !t.Failed() {
		t.Errorf("sessions outlived their clients: %+v", r.Sessions())
	}
	_ = r.Shutdown(ctx)
	for name, want := range map[string]float64{"sessions": 0, "backend_connections": 0, "panics_total": panics} {
		if got := r.metric(name, ""); got != want {
			t.Errorf("%s is %v at the end, want %v", name, got, want)
		}
	}
	if t.Failed() {
		log := r.log()
		t.Logf("the proxy's log ends:\n%s", log[max(0, len(log)-3000):])
		return
	}
	lab.WaitUntil(t, "the backends' connections to close", func() bool { return r.home.Open()+r.side.Open() == 0 })
}

type wrappingListener struct {
	net.Listener
	wrap func(net.Conn) net.Conn
}

func (l wrappingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil && l.wrap != nil {
		conn = l.wrap(conn)
	}
	return conn, err
}

func (r *rig) dial(t testing.TB) *lab.Client {
	t.Helper()
	return lab.Dial(t, r.addr)
}

func (r *rig) login(t testing.TB) *lab.Client {
	t.Helper()
	c := r.dial(t)
	c.Login("alice", lab.Password)
	return c
}

func (r *rig) selected(t testing.TB) *lab.Client {
	t.Helper()
	c := r.login(t)
	c.OK("SELECT INBOX")
	return c
}

// metric sums the series that have a label with the given value, or all of them.
func (r *rig) metric(name, label string) (sum float64) {
	families, _ := r.registry.Gather()
	for _, family := range families {
		if family.GetName() != "imapproxy_"+name {
			continue
		}
		for _, m := range family.GetMetric() {
			matches := label == ""
			for _, pair := range m.GetLabel() {
				matches = matches || pair.GetValue() == label
			}
			if matches {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func (r *rig) expectHit(t testing.TB, limit string) {
	t.Helper()
	lab.WaitUntil(t, limit+" to be counted", func() bool { return r.metric("limit_hits_total", limit) > 0 })
}

func (r *rig) log() string {
	var text strings.Builder
	for _, entry := range r.logs.All() {
		fmt.Fprintln(&text, entry.Message, entry.ContextMap())
	}
	return text.String()
}

// expectEnd reads until the proxy hangs up.
func expectEnd(t testing.TB, c *lab.Client, pattern string) {
	t.Helper()
	if rest := c.ReadToEnd(); !lab.Match(pattern, strings.ReplaceAll(rest, "\r\n", "↵")) {
		t.Errorf("the session ended with %.300q, want %q", rest, pattern)
	}
}

func expectReply(t testing.TB, c *lab.Client, command, pattern string) {
	t.Helper()
	if reply := c.Do(command); !lab.Match(pattern, reply.Status+" "+reply.Text) {
		t.Errorf("%.100q: got %.300q, want %q", command, reply, pattern)
	}
}

func expectAbsent(t testing.TB, where, text string, forbidden ...string) {
	t.Helper()
	for _, word := range forbidden {
		if at := strings.Index(text, word); at >= 0 {
			t.Errorf("%s holds %q: %q", where, word, text[max(0, at-100):min(len(text), at+100)])
		}
	}
}

// on is a script with one handler.
func on(command string, handler lab.Handler) lab.Script {
	return lab.Script{On: map[string]lab.Handler{command: handler}}
}

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// together runs a subtest for each case, all at once. They mostly wait, and
// t.Parallel would run only as many as there are cores.
func together[Case any](t *testing.T, cases map[string]Case, test func(*testing.T, Case)) {
	var all sync.WaitGroup
	for name, c := range cases {
		all.Go(func() { t.Run(name, func(t *testing.T) { test(t, c) }) })
	}
	all.Wait()
}
