package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// MaxStateAge is for how long after Consul's last answer a proxy believes that a bucket is out of sync.
	// So a replicator need not wait longer than about this for a proxy that is dead, or cut off.
	MaxStateAge = 25 * time.Second
	// commitTimeout limits the write of a sync state.
	commitTimeout = 10 * time.Second
	// retryPause parts the requests to a replicator that may be restarting.
	retryPause = 100 * time.Millisecond
	// maxPromoted limits the cache of promoted trees, which is cleared when it is full.
	maxPromoted = 100_000
)

// A Link is a proxy's way to Consul and to the replicators.
type Link struct {
	Send Sender
	// UpdatePair is that of package consul's Store.
	UpdatePair func(context.Context, *routing.Pair, func(*routing.PairState) error) (routing.PairState, error)
}

// A Guard decides when one proxy may acknowledge mail, and tells replicators of changes. It is safe for concurrent use.
type Guard struct {
	// GetTable returns the proxy's current table, or nil.
	GetTable func() *routing.Table
	// IsReachable connects to a backend.
	IsReachable func(context.Context, *routing.Backend) bool
	Metrics     *metrics.Set

	link atomic.Pointer[Link] // nil without Consul
	// isBlocked is set if the last attempt to commit a sync state has failed.
	isBlocked atomic.Bool
	confirmed atomic.Pointer[time.Time]

	mu sync.Mutex
	// written has, by primary, the result of this proxy's last write. The table lags behind it.
	written  map[string]writtenState
	promoted map[promotedTree]bool
	pending  map[pendingTree]pendingChange
	statuses map[string]*Status
}

type writtenState struct {
	routing.PairState
	at time.Time
}

type promotedTree struct {
	primary string
	epoch   int64
	root    namespace.Name
}

// Confirm records that Consul has just shown the table to be current.
func (g *Guard) Confirm() { g.confirmed.Store(new(time.Now())) }

// isFresh also consults the wall clock, since the monotonic clock stops while a host is suspended.
func isFresh(at *time.Time) bool {
	return at != nil && max(time.Since(*at), time.Since(at.Round(0))) < MaxStateAge
}

// getState returns the latest state that this proxy knows for a bucket, and whether that is recent enough to rely on.
func (g *Guard) getState(pair *routing.Pair, bucket int) (state routing.SyncState, isKnown bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if w := g.written[pair.Primary.Name]; w.SyncIndex >= pair.SyncIndex && isFresh(&w.at) {
		return w.Sync.States[bucket], true
	}
	return pair.Sync.States[bucket], isFresh(g.confirmed.Load())
}

// ErrSuperseded reports a write to a primary that has been failed over meanwhile.
var ErrSuperseded = errors.New("the backend has been failed over")

// findPair returns the pair whose standby must get what a command under table has written to name, or nil.
func (g *Guard) findPair(table *routing.Table, name namespace.Name) *routing.Pair {
	current := g.GetTable()
	if len(current.Pairs()) == 0 || g.link.Load() == nil {
		return nil
	}
	route := table.Lookup(name).Route
	if route == nil || route.Err != nil || route.Pair != nil && route.Pair.GetRole(name) != routing.RolePrimary {
		return nil
	}
	return current.Pair(route.Spec.Names()[0])
}

// Concerns reports whether Await could block.
func (g *Guard) Concerns(table *routing.Table, name namespace.Name) bool {
	return g.findPair(table, name) != nil
}

// Await returns nil once a command under table may acknowledge what it has stored in
// the mailbox name or, with isTree, anywhere in that tree on the same backend.
func (g *Guard) Await(ctx context.Context, table *routing.Table, name namespace.Name, isTree bool) error {
	pair := g.findPair(table, name)
	if pair == nil {
		return nil
	}
	result, err := g.await(ctx, pair, name, isTree)
	if err != nil {
		result, err = "deferred", fmt.Errorf("replicate %s from %s: %w", name, pair.Primary.Name, err)
	}
	g.Metrics.StandbyWrites.WithLabelValues(pair.Primary.Name, result).Inc()
	return err
}

func (g *Guard) await(ctx context.Context, pair *routing.Pair, name namespace.Name, isTree bool) (result string, err error) {
	state, isKnown := g.getState(pair, routing.BucketOf(name))
	timeout := g.GetTable().Settings().Standby.GetSyncTimeout()
	switch {
	case pair.GetRole(name) != routing.RolePrimary:
		return "", ErrSuperseded
	case timeout == 0:
		g.enqueue(pair, name, pendingChange{hasMessages: true})
		return "queued", nil
	case state == routing.OutOfSync:
		if g.enqueue(pair, name, pendingChange{}); !isKnown {
			err = g.markOutOfSync(ctx, pair, name.Root(), errors.New("a proxy's table was outdated"))
		}
		return "out_of_sync", err
	}

	waiting, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("%s has not confirmed it within sync_timeout %s", pair.Standby.Name, timeout))
	defer cancel()
	if err = g.call(waiting, pair.Primary.Name, Request{Kind: KindSync, Name: name, IsTree: isTree}); err == nil {
		g.isBlocked.Store(false)
		return "replicated", nil
	}
	// If the primary has just died, the bucket must stay in sync for its failover.
	if ctx.Err() != nil || !g.IsReachable(ctx, pair.Primary) {
		return "", err
	}
	return "out_of_sync", g.markOutOfSync(ctx, pair, name.Root(), err)
}

// call repeats a request until ctx ends, for as long as no replicator answers.
func (g *Guard) call(ctx context.Context, primary string, request Request) error {
	for {
		link, pair := g.link.Load(), g.GetTable().Pair(primary)
		if link == nil || pair == nil || request.Kind == KindPromote && pair.GetRole(request.Name) == routing.RoleStandby {
			return nil
		}
		_, err := link.Send.Call(ctx, pair, request)
		if !errors.Is(err, ErrNoReplicator) {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(retryPause):
		}
	}
}

func (g *Guard) markOutOfSync(ctx context.Context, pair *routing.Pair, root namespace.Name, cause error) error {
	link, began := g.link.Load(), time.Now()
	if link == nil {
		return cause
	}
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	state, err := link.UpdatePair(ctx, pair, func(state *routing.PairState) error { return MarkOutOfSync(state, root, cause) })
	if g.isBlocked.Store(err != nil && !errors.Is(err, ErrSuperseded)); err != nil {
		return fmt.Errorf("%w; mark it as out of sync: %w", cause, err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.written == nil {
		g.written = map[string]writtenState{}
	}
	if last := g.written[pair.Primary.Name]; last.SyncIndex <= state.SyncIndex || !isFresh(&last.at) {
		g.written[pair.Primary.Name] = writtenState{state, began}
	}
	return nil
}

// MarkOutOfSync changes the state of the bucket of root, unless it has been failed over.
func MarkOutOfSync(state *routing.PairState, root namespace.Name, cause error) error {
	bucket := routing.BucketOf(root)
	if state.Failover.Roles[bucket] != routing.RolePrimary {
		return ErrSuperseded
	} else if state.Sync.States[bucket] != routing.OutOfSync {
		state.Sync.Set(bucket, routing.OutOfSync, fmt.Sprintf("%s: %v", root, cause))
	}
	return nil
}

// NeedsAdmission reports whether Admit could block. isStore is set for a command that stores messages.
func (g *Guard) NeedsAdmission(table *routing.Table, name namespace.Name, isStore bool) bool {
	pair := table.PairOf(name)
	if pair == nil || g.link.Load() == nil && pair.GetRole(name) == routing.RolePrimary {
		return false
	}
	switch pair.GetRole(name) {
	case routing.RolePrimary:
		return isStore && (g.isBlocked.Load() || !isFresh(g.confirmed.Load()))
	case routing.RoleStandby:
		return false
	default:
		g.mu.Lock()
		defer g.mu.Unlock()
		return !g.promoted[newPromotedTree(pair, name)]
	}
}

func newPromotedTree(pair *routing.Pair, name namespace.Name) promotedTree {
	return promotedTree{pair.Primary.Name, pair.Failover.Epochs[routing.BucketOf(name)], name.Root()}
}

// Admit precedes the use of a mailbox. It waits up to timeout for the tree's promotion. It also
// refuses a message that could not be acknowledged, since each retry would leave a duplicate.
func (g *Guard) Admit(ctx context.Context, table *routing.Table, name namespace.Name, isStore bool, timeout time.Duration) error {
	if !g.NeedsAdmission(table, name, isStore) {
		return nil
	}
	pair := table.PairOf(name)
	if pair.GetRole(name) == routing.RolePrimary {
		result, err := g.await(ctx, pair, name.Root(), true)
		if err != nil {
			g.Metrics.StandbyWrites.WithLabelValues(pair.Primary.Name, "deferred").Inc()
		} else if result != "queued" {
			g.isBlocked.Store(false)
		}
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := ErrNoReplicator
	if g.link.Load() != nil {
		err = g.call(ctx, pair.Primary.Name, Request{Kind: KindPromote, Name: name})
	}
	if err != nil {
		return fmt.Errorf("promote %s on %s: %w", name.Root(), pair.Standby.Name, err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.promoted == nil || len(g.promoted) >= maxPromoted {
		g.promoted = map[promotedTree]bool{}
	}
	g.promoted[newPromotedTree(pair, name)] = true
	return nil
}
