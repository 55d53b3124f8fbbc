package cluster

import (
	"sync"

	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// maxCachedReaches limits reachCache.known, which is cleared when it is full.
const maxCachedReaches = 1000

// A reachCache keeps the backends of each reach under one table, since finding
// them scans every shared route.
type reachCache struct {
	mu    sync.Mutex
	table *routing.Table
	known map[access.Reach][]*routing.Backend
}

func (c *reachCache) backends(table *routing.Table, r access.Reach) []*routing.Backend {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.table != table || len(c.known) > maxCachedReaches {
		c.table, c.known = table, map[access.Reach][]*routing.Backend{}
	}
	backends, ok := c.known[r]
	if !ok {
		backends = r.Backends(table)
		c.known[r] = backends
	}
	return backends
}

// ReachableBackends is [access.Reach.Backends], cached. Callers must not modify the result.
func (c *Cluster) ReachableBackends(table *routing.Table, r access.Reach) []*routing.Backend {
	return c.reached.backends(table, r)
}
