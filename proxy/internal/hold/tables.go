// Package hold synchronizes commands with moves. A move publishes a hold in a
// new table, and then waits for the commands that began under an earlier table.
//
// For each command and hold, either [Claims.Claim] returns a [HeldError], or
// [Claims.IsWorkingIn] is true until the command finishes. The package does no I/O.
package hold

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// Tables publishes the current routing table. It is safe for concurrent use.
type Tables struct{ current atomic.Pointer[version] }

// A version is one table. replaced is closed when the next is published.
type version struct {
	table    *routing.Table
	replaced chan struct{}
	// moveEvents counts, by backend, the tables in which a hold on its mail has begun or ended.
	moveEvents map[string]uint64
}

// NewTables returns Tables with no table.
func NewTables() *Tables {
	t := new(Tables)
	t.current.Store(&version{replaced: make(chan struct{})})
	return t
}

// Current returns the current table, or nil before the first.
func (t *Tables) Current() *routing.Table { return t.current.Load().table }

// Publish makes table current, and wakes all waiters. Calls must not overlap.
func (t *Tables) Publish(table *routing.Table) {
	previous := t.current.Load()
	next := &version{table, make(chan struct{}), previous.moveEvents}
	if previous.table != nil && !slices.Equal(previous.table.Holds(), table.Holds()) {
		next.moveEvents = map[string]uint64{}
		maps.Copy(next.moveEvents, previous.moveEvents)
		for _, holding := range []*routing.Table{previous.table, table} {
			for _, h := range holding.Holds() {
				var backends []*routing.Backend
				if pair := holding.Pair(h.Primary); pair != nil {
					backends = []*routing.Backend{pair.Primary, pair.Standby}
				} else if h.Primary == "" {
					backends = access.ProxiedBackends(holding, h.Root)
				}
				for _, b := range backends {
					next.moveEvents[b.Name]++
				}
			}
		}
	}
	close(t.current.Swap(next).replaced)
}

// UnknownCount is the result of [Tables.CountMoveEvents] for a table that is no longer current.
const UnknownCount = math.MaxUint64

// CountMoveEvents returns a number that grows when a hold on the mail of a backend begins or ends.
func (t *Tables) CountMoveEvents(table *routing.Table, backendName string) uint64 {
	if v := t.current.Load(); v.table == table {
		return v.moveEvents[backendName]
	}
	return UnknownCount
}

// AwaitFirst waits for the first table. It reports false if ctx ends first.
func (t *Tables) AwaitFirst(ctx context.Context) bool {
	return t.waitUntil(ctx, func(table *routing.Table) bool { return table != nil })
}

// AwaitRelease waits until no hold covers name. It reports false if timeout
// expires or ctx ends first.
func (t *Tables) AwaitRelease(ctx context.Context, name namespace.Name, timeout time.Duration) bool {
	if !t.Current().Held(name) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return t.waitUntil(ctx, func(table *routing.Table) bool { return !table.Held(name) })
}

func (t *Tables) waitUntil(ctx context.Context, condition func(*routing.Table) bool) bool {
	for v := t.current.Load(); !condition(v.table); v = t.current.Load() {
		select {
		case <-v.replaced:
		case <-ctx.Done():
			return false
		}
	}
	return true
}
