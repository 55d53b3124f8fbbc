// Package cluster holds the state that all sessions of one proxy share: the
// configuration, the current table, the backends' health and capabilities, and
// caches. It chooses among replicas. A [Cluster] is safe for concurrent use.
package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/trace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// A Config is the part of a proxy's configuration that a reload replaces. It is
// never changed once it is in use.
type Config struct {
	Limits  limits.Limits
	Masters auth.Masters
	// Backend is how connections to backends are made.
	Backend backend.Options
}

// NewConfig returns a Config. A backend's relative ca_file is relative to baseDir.
func NewConfig(l limits.Limits, masters auth.Masters, baseDir string) *Config {
	return &Config{Limits: l, Masters: masters, Backend: backend.Options{
		BaseDir: baseDir, ConnectTimeout: l.ConnectTimeout, Timeout: l.BackendTimeout,
		HeldResponse: l.HeldResponse, ResponseLine: l.ResponseLine,
	}}
}

// A Cluster is what one proxy knows of the backends: the current table, and
// each backend's health and capabilities.
type Cluster struct {
	traces     trace.Hub
	knownUsers NameSet
	liveNames  atomic.Pointer[tableNames]

	metrics      *metrics.Set
	hits         limits.Hits
	logSampler   limits.LogSampler
	registry     *backend.Registry
	capabilities *capability.Cache
	listings     listing.Cache
	shares       *shares.Tracker
	standbys     replica.Guard
	renaming     sync.Map // of temporary names

	// background is the searches for shares, which stop when ctx ends.
	background sync.WaitGroup
	ctx        context.Context //nolint:containedctx // It lasts as long as the cluster.
	stop       context.CancelFunc

	config  atomic.Pointer[Config]
	tables  *hold.Tables
	reached reachCache
	// readMoveState is nil without Consul.
	readMoveState atomic.Pointer[moved.StateReader]
	// sideConnections counts the backend connections beyond each account's first.
	sideConnections atomic.Int64
}

// New returns a Cluster with no table. It calls healthChanged whenever a
// backend goes down, or with a nil failure, comes back.
func New(config *Config, m *metrics.Set, healthChanged func(backend string, failure error)) *Cluster {
	c := &Cluster{metrics: m, hits: limits.HitsIn(m), registry: backend.NewRegistry(m, healthChanged)}
	c.capabilities, c.shares = capability.NewCache(c.registry), shares.NewTracker()
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.config.Store(config)
	c.tables = hold.NewTables()
	c.standbys.GetTable, c.standbys.IsReachable, c.standbys.Metrics = c.Table, c.isReachable, m
	return c
}

// Close stops the work that has outlasted its accounts, and waits for it.
func (c *Cluster) Close() {
	c.stop()
	c.background.Wait()
}

// Shares returns what is known of who has shared a mailbox with whom.
func (c *Cluster) Shares() *shares.Tracker { return c.shares }

// Config returns the current configuration.
func (c *Cluster) Config() *Config { return c.config.Load() }

// SetConfig applies a configuration to every later command.
func (c *Cluster) SetConfig(config *Config) { c.config.Store(config) }

// Table returns the current table, or nil before the first.
func (c *Cluster) Table() *routing.Table { return c.tables.Current() }

// SetTable makes a table current.
func (c *Cluster) SetTable(table *routing.Table) {
	c.registry.Follow(table)
	c.metrics.Routes.Set(float64(table.Len()))
	for _, b := range table.Backends() {
		if b.LMTP != nil {
			for _, result := range []string{"delivered", "deferred", "rejected"} {
				c.metrics.Deliveries.WithLabelValues(b.Name, result)
			}
		}
	}
	c.standbys.PublishMetrics(c.Table(), table)
	c.tables.Publish(table)
}

// Traces returns who is being followed.
func (c *Cluster) Traces() *trace.Hub { return &c.traces }

// Registry returns the backends' health, and dials them.
func (c *Cluster) Registry() *backend.Registry { return c.registry }

// Capabilities returns what the backends support.
func (c *Cluster) Capabilities() *capability.Cache { return c.capabilities }

// SideConnections returns how many backend connections are open beyond each account's first.
func (c *Cluster) SideConnections() int64 { return c.sideConnections.Load() }

// CheckHealth tries each backend once.
func (c *Cluster) CheckHealth(ctx context.Context) {
	if table := c.Table(); table != nil {
		c.registry.Check(ctx, table.Backends(), &c.Config().Backend)
	}
}

// RankBackends returns a route's backends in the order in which to try them for a
// mailbox: those that are up and not drained first, and those that are down
// last. For a pool it uses only what all proxies share, so that they agree.
// The caller must not change the slice.
func (c *Cluster) RankBackends(route *routing.Route, name namespace.Name) []*routing.Backend {
	if len(route.Backends) <= 1 {
		return route.Backends
	}
	ranks := make(map[*routing.Backend]int, len(route.Backends))
	counts := c.registry.GetUnreachableCounts()
	for _, b := range route.Backends {
		if route.Pool && counts != nil {
			ranks[b] = 2 * countFailures(b, counts)
		} else if b.Address != "" && !c.registry.Up(b) {
			ranks[b] = 2
		}
		if b.Drain || b.HasHandedOver(name) {
			ranks[b]++
		}
	}
	return slices.SortedStableFunc(slices.Values(route.Candidates(name)), func(a, b *routing.Backend) int { return cmp.Compare(ranks[a], ranks[b]) })
}

// Tables returns the publisher of the current table.
func (c *Cluster) Tables() *hold.Tables { return c.tables }

// Metrics returns the proxy's metrics.
func (c *Cluster) Metrics() *metrics.Set { return c.metrics }

// Hits returns the counters of limits that were reached.
func (c *Cluster) Hits() limits.Hits { return c.hits }

// LogSampler returns what limits the log entries about limits that sessions reach.
func (c *Cluster) LogSampler() *limits.LogSampler { return &c.logSampler }

// Listings returns the LIST rows that are cached for backends that go down.
func (c *Cluster) Listings() *listing.Cache { return &c.listings }

// AddSideConnections adds delta to the result of [Cluster.SideConnections].
func (c *Cluster) AddSideConnections(delta int64) { c.sideConnections.Add(delta) }

// RunInBackground runs work on a new goroutine. [Cluster.Close] cancels its context, and waits for it.
func (c *Cluster) RunInBackground(work func(context.Context)) {
	c.background.Go(func() { work(c.ctx) })
}

// WhileRenaming does work during which a mailbox has a temporary name.
func (c *Cluster) WhileRenaming(temporary namespace.Name, work func() error) error {
	c.renaming.Store(temporary, true)
	defer c.renaming.Delete(temporary)
	return work()
}

// IsRenaming reports whether a session of this proxy is at work on a mailbox of that temporary name.
func (c *Cluster) IsRenaming(temporary namespace.Name) bool {
	_, busy := c.renaming.Load(temporary)
	return busy
}

// Standbys returns what decides when mail may be acknowledged.
func (c *Cluster) Standbys() *replica.Guard { return &c.standbys }

func (c *Cluster) isReachable(ctx context.Context, b *routing.Backend) bool {
	conn, err := c.registry.Dial(ctx, b, &c.Config().Backend, backend.Origin{})
	if err == nil {
		conn.Close()
	}
	return err == nil
}
