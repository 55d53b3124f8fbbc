package move

import (
	"context"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
)

// Standbys is a move's way to the replicators.
type Standbys interface {
	// SyncStandby brings the standby's copy of the tree of root up to date, and returns its
	// checkpoints. The replicator then leaves that copy alone while the hold holdID stands.
	SyncStandby(ctx context.Context, pair *routing.Pair, root namespace.Name, holdID string) (mailsync.Checkpoints, error)
	// PrepareStandby copies the subtree at root from the primary, although no route leads there yet.
	PrepareStandby(ctx context.Context, pair *routing.Pair, root namespace.Name) error
	Close()
}

// Close frees the cluster.
func (c *Cluster) Close() {
	if c.Standbys != nil {
		c.Standbys.Close()
	}
	if c.Store != nil {
		c.Store.Close()
	}
}

// isToStandby reports whether the destination has the source's mail already. Only the replicator writes to that copy before the hold.
func (s *Scope) isToStandby() bool {
	pair := s.Match.Route.Pair
	return pair != nil && pair.Standby == s.Destination
}

// checkPairs fails if either side's mail is on its standby.
func (m *mover) checkPairs() error {
	for _, pair := range []*routing.Pair{m.scope.Match.Route.Pair, m.scope.Table.Pair(m.Backend)} {
		if pair != nil && pair.GetRole(m.scope.Root) != routing.RolePrimary {
			return fmt.Errorf("%s is failed over to %s; run imapproxy failback %[1]s first", pair.Primary.Name, pair.Standby.Name)
		}
	}
	if m.With != "" && m.scope.isToStandby() {
		return fmt.Errorf("%s is the standby of the source, and has a copy already; leave out --with", m.Backend)
	}
	return nil
}

// loadStandbyCopy takes the place of the passes to a standby.
func (m *mover) loadStandbyCopy(ctx context.Context, job *Job, holdID string) error {
	checkpoints, err := m.cluster.Standbys.SyncStandby(ctx, m.scope.Match.Route.Pair, m.scope.Root, holdID)
	if err != nil {
		return fmt.Errorf("bring the standby %s up to date: %w", m.Backend, err)
	}
	job.IsReturn = true
	job.Load(checkpoints)
	return nil
}

// protectDestination returns once the destination's standby has the subtree, or its bucket is marked as out of sync.
// Before the hold, holdID is empty, and a failure is left to the next call.
func (m *mover) protectDestination(ctx context.Context, holdID string) (err error) {
	from, to, root := m.scope.Match.Route.Pair, m.scope.Table.Pair(m.Backend), m.scope.Root
	switch {
	case to == nil || slices.Contains(m.scope.Match.Route.Backends, to.Standby): // The source's copy becomes the standby's.
		return nil
	case from != nil && from.Standby == to.Standby:
		_, err = m.cluster.Standbys.SyncStandby(ctx, from, root, holdID)
	default:
		err = m.cluster.Standbys.PrepareStandby(ctx, to, root)
	}
	if err == nil || holdID == "" || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	m.report.Warnf("the standby %s lacks it, and is marked as out of sync: %v", to.Standby.Name, err)
	_, err = m.store.UpdatePair(ctx, to, func(state *routing.PairState) error { return replica.MarkOutOfSync(state, root, err) })
	return err
}
