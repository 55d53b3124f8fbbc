package memcluster

import (
	"cmp"
	"context"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/lab"
)

// A Scenario configures a [Simulation].
type Scenario struct {
	// One and Two script the backends of those names.
	One, Two lab.Script
	// Routes default to "default: one, user/alice/Side: two".
	Routes string
	// Configure, if set, modifies the default limits.
	Configure func(*limits.Limits)
}

// A Simulation is a proxy and two scripted backends on an in-memory network, on
// the fake clock of package synctest. Sessions wait without event loops.
type Simulation struct {
	*proxy.Server
	One, Two *Backend
	Limits   limits.Limits

	t        *testing.T
	routes   string
	registry *prometheus.Registry
	listener *pipeListener
}

// Simulate runs test in a synctest bubble, so time.Sleep returns at once. t must not be parallel.
func Simulate(t *testing.T, scenario Scenario, test func(*testing.T, *Simulation)) {
	t.Helper()
	t.Setenv("IMAPPROXY_EVENT_LOOPS", "off") // A goroutine in epoll would stop the fake clock.
	synctest.Test(t, func(t *testing.T) {
		s := &Simulation{
			One: newBackend(t, scenario.One), Two: newBackend(t, scenario.Two), Limits: limits.Default(),
			t: t, routes: cmp.Or(scenario.Routes, "default: one, user/alice/Side: two"), registry: prometheus.NewRegistry(),
			listener: &pipeListener{accepted: make(chan net.Conn), closed: t.Context().Done()},
		}
		if scenario.Configure != nil {
			scenario.Configure(&s.Limits)
		}
		s.Server = proxy.New(proxy.Options{Limits: s.Limits, Metrics: metrics.New(s.registry), Dialer: network{"one:143": s.One, "two:143": s.Two}})
		s.SetRoutes(s.routes)
		go func() { _ = s.Serve(s.listener, proxy.Listener{InsecureAuth: true}) }() // Only TLS can fail it.
		t.Cleanup(func() {
			_ = s.Shutdown(t.Context()) // That context has ended, so sessions are aborted.
			if count := s.GetMetric("panics_total", ""); count != 0 {
				t.Errorf("%v sessions panicked", count)
			}
		})
		test(t, s)
	})
}

// SetRoutes publishes a table with routes, and with a hold on each of the canonical names heldRoots.
func (s *Simulation) SetRoutes(routes string, heldRoots ...string) {
	s.routes = routes
	s.SetTable(routingtest.Table(s.t, `{backends: {one: {address: "one:143", tls: none}, two: {address: "two:143", tls: none}}, routes: {`+routes+"}}", heldRoots...))
}

// SetHolds is SetRoutes with the current routes.
func (s *Simulation) SetHolds(heldRoots ...string) { s.SetRoutes(s.routes, heldRoots...) }

// Dial connects a client to the proxy.
func (s *Simulation) Dial() *lab.Client {
	s.t.Helper()
	client, server := netio.Pipe()
	s.listener.accepted <- server
	return lab.NewClient(s.t, client)
}

// Login is Dial, followed by a login as user.
func (s *Simulation) Login(user string) *lab.Client {
	s.t.Helper()
	c := s.Dial()
	c.Login(user, Password)
	return c
}

// GetMetric waits until the proxy is blocked. It returns the sum of the series
// of imapproxy_<name> that have a label with labelValue, or of all for "".
func (s *Simulation) GetMetric(name, labelValue string) (sum float64) {
	s.t.Helper()
	synctest.Wait()
	families, err := s.registry.Gather()
	if err != nil {
		s.t.Fatal(err)
	}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			matches := labelValue == ""
			for _, label := range m.GetLabel() {
				matches = matches || label.GetValue() == labelValue
			}
			if matches && family.GetName() == "imapproxy_"+name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

// ExpectHits checks how often limit has been reached. An empty limit counts all.
func (s *Simulation) ExpectHits(limit string, expected float64) {
	s.t.Helper()
	if actual := s.GetMetric("limit_hits_total", limit); actual != expected {
		s.t.Errorf("limit %q was hit %v times, expected %v", limit, actual, expected)
	}
}

// A Backend is a scripted server in a [Simulation].
type Backend struct {
	ctx    context.Context //nolint:containedctx // It ends with the test.
	script lab.Script

	mu        sync.Mutex
	down      bool
	open      map[net.Conn]bool
	dialCount int
	received  strings.Builder
}

func newBackend(t *testing.T, script lab.Script) *Backend {
	b := &Backend{ctx: t.Context(), script: script, open: map[net.Conn]bool{}}
	t.Cleanup(b.Stop)
	return b
}

// Stop closes the backend's connections, and refuses new ones until Start.
func (b *Backend) Stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.down = true
	for conn := range b.open {
		_ = conn.Close()
	}
}

// Start makes a stopped backend accept connections again.
func (b *Backend) Start() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.down = false
}

// A Snapshot is what a [Backend] has seen.
type Snapshot struct {
	// DialCount includes refused connections and health checks.
	DialCount, OpenCount int
	// Received is the input of all connections.
	Received string
}

// Snapshot waits until the proxy is blocked, and returns the backend's state.
func (b *Backend) Snapshot() Snapshot {
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	return Snapshot{b.dialCount, len(b.open), b.received.String()}
}

// Write records input for [Snapshot.Received].
func (b *Backend) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.received.Write(p)
}

// A network is the proxy's dialer. It maps addresses to backends.
type network map[string]*Backend

func (n network) DialContext(_ context.Context, _, address string) (net.Conn, error) {
	b := n[address]
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dialCount++; b.down {
		return nil, syscall.ECONNREFUSED
	}
	client, server := netio.Pipe()
	b.open[server] = true
	go func() {
		b.script.Serve(b.ctx, server, b)
		_ = server.Close()
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.open, server)
	}()
	return client, nil
}

// A pipeListener accepts the connections of [Simulation.Dial] until the test ends.
type pipeListener struct {
	accepted chan net.Conn
	closed   <-chan struct{}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (*pipeListener) Close() error   { return nil }
func (*pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "pipe"} }
