package consul

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/consul/api"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// ErrRolledBack is the cause of the error for a table that some proxy does not follow.
var ErrRolledBack = errors.New("the table in Consul is older than a proxy's, or only partly restored")

// A Memory carries a proxy's table from one watch of a store to the next, as a
// state_dir does across restarts. The zero Memory is empty.
type Memory struct {
	view     *tableview.View
	rollback *generation.Rollback
}

// ListRejectingProxies returns the proxies that await [Store.Accept].
func (s *Store) ListRejectingProxies(ctx context.Context) ([]Proxy, error) {
	return registration.ReadRejecting(ctx, s.kv)
}

// CheckAccepted fails with [ErrRolledBack] while a proxy awaits [Store.Accept].
func (s *Store) CheckAccepted(ctx context.Context) error {
	proxies, err := s.ListRejectingProxies(ctx)
	if err != nil || len(proxies) == 0 {
		return err
	}
	return fmt.Errorf("%w: proxy %s reports that %s; imapproxy table accept shows the difference", ErrRolledBack, proxies[0].ID, proxies[0].Rollback.Reason)
}

// Accept makes every proxy follow the table in Consul, whatever table it has.
func (s *Store) Accept(ctx context.Context) error { return registration.Accept(ctx, s.kv) }

// detectRollback sets or clears w.rollback for a snapshot. index is the prefix's index, and
// minRevision what the registrar reported before the snapshot was read. A rollback stays
// set when its evidence is overwritten, as it is by a later command or registration.
func (w *watcher) detectRollback(n tableview.Snapshot, index, minRevision uint64) {
	current, known := api.KVPairs(n), w.view.ListPairs()
	record, knownRecord := generation.Find(current), generation.Find(known)
	if w.rollback.IsPending(record) {
		return
	}
	var reason string
	accepted := max(record.Accepted, knownRecord.Accepted)
	w.restoreInProgress = false
	if record.Accepted <= knownRecord.Accepted && len(known) > 0 {
		reason = generation.FindRollback(known, current, index)
		if own := w.self.Find(current); reason == "" && own != nil && registration.Decode(own).Revision < minRevision {
			// consul kv import writes proxies/ before routes/, so the routes may be about to change.
			reason, w.restoreInProgress = "this proxy's registration was restored from a backup", true
		}
	}
	if reason == "" && !w.hasFollowed { // Others have seen what happened before this process started.
		for _, p := range registration.ListRejecting(current) {
			reason, accepted = p.Rollback.Reason, max(accepted, p.Rollback.Accepted)
		}
	}
	if reason == "" {
		w.setRollback(nil)
	} else {
		w.setRollback(&generation.Rollback{Reason: reason, Generation: knownRecord.Generation, Accepted: accepted})
	}
}

// checkRollback fails while next must not be followed. A restore that has
// brought back the table in force needs no operator.
func (w *watcher) checkRollback(next *tableview.View) error {
	if w.rollback == nil {
		return nil
	}
	if w.view.IsEmpty() {
		return ErrRolledBack
	}
	rollback := *w.rollback
	rollback.Compare(w.view.BuildTable(w.instances), next.BuildTable(w.instances))
	if rollback.DifferenceCount == 0 && len(next.Damage) == 0 && !w.restoreInProgress &&
		generation.Find(next.ListPairs()).DescendsFrom(generation.Find(w.view.ListPairs())) {
		w.setRollback(nil)
		return nil
	}
	w.setRollback(&rollback)
	return ErrRolledBack
}

func (w *watcher) setRollback(rollback *generation.Rollback) {
	switch {
	case rollback != nil && w.rollback == nil:
		w.Logger.Error("not following the table in Consul, which is older or partly restored; run imapproxy table accept", zap.String("reason", rollback.Reason))
	case rollback == nil && w.rollback != nil:
		w.Logger.Info("following the table in Consul again")
	case rollback == nil:
		return
	}
	w.rollback = rollback
	if w.self.SetRollback(rollback); w.RolledBack != nil {
		w.RolledBack(rollback != nil)
	}
}
