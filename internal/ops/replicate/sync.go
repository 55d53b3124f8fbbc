package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

const (
	// maxPassInSync is for how long a tree's messages may be copied before its bucket counts as out of sync.
	maxPassInSync = 5 * time.Second
	// maxFailuresInSync is how often a queued tree may fail before that.
	maxFailuresInSync = 3
)

// errBeingMoved delays the work on a tree that a hold covers.
var errBeingMoved = errors.New("it is being moved")

// A syncRequest is the work on one tree, from the primary to the standby.
type syncRequest struct {
	depth depth
	// only is as in [mailsync.Focus], and arriving as in [move.Scope].
	only, arriving namespace.Name
	// isUrgent is set if a client or a hold waits. The tree is then known to exist, and may be held.
	isUrgent bool
}

// forEachName does work on the tree at root, and again under its first name if root is an alias.
func (w *worker) forEachName(waiting, ctx context.Context, root namespace.Name, work func(context.Context, *tree) error) error {
	err := w.withTree(waiting, ctx, root, func(ctx context.Context, t *tree) error {
		wasLinked := t.link != nil
		err := work(ctx, t)
		if wasLinked && ctx.Err() == nil && errors.As(err, new(*backend.Error)) { // A server may have ended the sessions while they were idle.
			w.closeLink(ctx, t)
			err = work(ctx, t)
		}
		if t.state == nil || ctx.Err() != nil {
			w.closeLink(ctx, t)
		}
		return err
	})
	if alias, isAlias := errors.AsType[aliasError](err); isAlias {
		return w.withTree(waiting, ctx, alias.root, work)
	}
	return err
}

func (w *worker) sync(ctx context.Context, root namespace.Name, r syncRequest) error {
	return w.forEachName(ctx, ctx, root, func(ctx context.Context, t *tree) error { return w.syncTree(ctx, t, r) })
}

// confirm returns nil once the standby has what a proxy has stored. The work outlasts the request.
func (w *worker) confirm(waiting context.Context, name namespace.Name, isTree bool) error {
	var scriptRoots []namespace.Name
	confirmTree := func(root, only namespace.Name) error {
		err := w.forEachName(waiting, w.ctx, root, func(ctx context.Context, t *tree) error {
			r := syncRequest{depth: depthMessages, isUrgent: true}
			if !only.IsZero() {
				r.only = only.Rebase(root, t.root)
			}
			err := w.syncTree(ctx, t, r)
			if t.state != nil {
				scriptRoots = t.state.Summary.ScriptRoots
			}
			return err
		})
		if err != nil {
			w.trees.enqueue(root, depthMessages)
		}
		return err
	}
	if !isTree {
		return confirmTree(name.Root(), name)
	} else if err := confirmTree(name.Root(), namespace.Name{}); err != nil {
		return err
	}
	table, pair := w.getTable()
	for _, root := range slices.Clone(scriptRoots) {
		if !slices.Contains(table.ListPairsIn(root), pair) || pair.GetRole(root) != routing.RolePrimary || pair.Sync.States[routing.BucketOf(root)] == routing.OutOfSync {
			continue
		}
		if err := confirmTree(root, namespace.Name{}); err != nil {
			return errors.Join(err, w.reportFailure(w.ctx, root, err))
		}
	}
	return nil
}

func (w *worker) serveQueue() {
	for {
		root, d, ok := w.trees.dequeue(w.ctx)
		if !ok {
			return
		}
		began := time.Now()
		err := w.sync(w.ctx, root, syncRequest{depth: d})
		if errors.Is(err, replica.ErrSuperseded) {
			err = nil
		}
		failureCount := w.trees.finish(root, d, began, err != nil)
		if failureCount >= maxFailuresInSync && !errors.Is(err, errBeingMoved) {
			_ = w.reportFailure(w.ctx, root, err) // The next failure reports it again.
		}
	}
}

// reportFailure marks the bucket of root as out of sync, unless the cause may be that the primary is down.
func (w *worker) reportFailure(ctx context.Context, root namespace.Name, cause error) error {
	table, pair := w.getTable()
	if pair.Sync.States[routing.BucketOf(root)] == routing.OutOfSync || ctx.Err() != nil || w.env.Probe(ctx, table, pair.Primary) != nil {
		return nil //nolint:nilerr // The bucket is left as it is.
	}
	w.log.Error("out of sync", zap.Stringer("tree", root), zap.Error(cause))
	return w.markOutOfSync(ctx, root, cause)
}

// syncTree is the only function that copies from the primary to the standby.
func (w *worker) syncTree(ctx context.Context, t *tree, r syncRequest) error {
	table, pair := w.getTable()
	if _, isHeld := table.FindHeld(t.root); pair.GetRole(t.root) != routing.RolePrimary {
		return replica.ErrSuperseded
	} else if w.isFrozen(t) || isHeld && !r.isUrgent && r.arriving.IsZero() {
		return errBeingMoved
	} else if r.arriving.IsZero() && !slices.Contains(table.ListPairsIn(t.root), pair) {
		if r.isUrgent { // The proxy's table may be the later one.
			return w.syncUnderNewTable(ctx, t, r, table)
		}
		return nil
	}
	if exists, err := w.openForward(ctx, t, r); !exists {
		return err
	}

	s, l := t.state, t.link
	isNew, mailboxCount := !s.isCopy(), len(s.Checkpoints)
	if isNew {
		if err := l.accounts.CheckDestination(ctx); err != nil {
			return err
		}
	}
	err := w.copyMessages(ctx, t, r)
	if err == nil && isNew && len(s.Checkpoints) == 0 {
		return nil // There is no shared mailbox.
	} else if err == nil && isNew {
		s.IsIncomplete = false
		err = w.commitState(ctx, t)
	}
	switch {
	case err != nil:
		return err
	case r.depth >= depthAttributes:
		return w.copyAttributes(ctx, t, r.depth == depthAll)
	case len(s.Checkpoints) != mailboxCount || isNew:
		w.trees.enqueue(t.root, depthAttributes)
	}
	return l.explainLosses()
}

func (w *worker) syncUnderNewTable(ctx context.Context, t *tree, r syncRequest, outdated *routing.Table) error {
	if table, err := w.ReadTable(ctx); err != nil || table == outdated {
		return err
	}
	return w.syncTree(ctx, t, r)
}

// openForward opens both sessions, and loads the state. It reports false if there is nothing to copy.
func (w *worker) openForward(ctx context.Context, t *tree, r syncRequest) (exists bool, err error) {
	table, pair := w.getTable()
	if exists = t.link != nil || r.isUrgent && r.depth == depthMessages; !exists {
		if exists, err = w.holdsMail(ctx, table, pair.Primary, t.root); err != nil {
			return false, err
		}
	}
	if !exists {
		if holds, err := w.holdsMail(ctx, table, pair.Standby, t.root); err != nil {
			return false, err
		} else if !holds {
			return false, w.env.EnsureAccount(ctx, table, pair.Primary, pair.Standby, t.root.Owner())
		}
	}
	if err := w.openLink(ctx, t, forward, r.arriving); err != nil {
		return false, err
	}
	var opening sync.WaitGroup
	var sourceErr error
	if exists {
		opening.Go(func() { sourceErr = t.link.accounts.Open(ctx, w.primary) })
	}
	err = w.loadState(ctx, t)
	if opening.Wait(); cmp.Or(sourceErr, err) != nil {
		return false, cmp.Or(sourceErr, err)
	}

	switch s := t.state; {
	case s.Failover != nil && s.Failover.Promotions != nil && !s.Failover.HasReturned:
		return false, w.explainRollback(t, errors.New(w.standby+" has served it since a failover that Consul does not know of"))
	case s.Rollback != "":
		return false, w.explainRollback(t, errors.New(s.Rollback))
	case !exists && len(s.Checkpoints) > 0:
		return false, w.recordRollback(ctx, t, &mailsync.RollbackError{Backend: w.primary, Evidence: "it has no mail of this user"})
	case !exists:
		w.closeLink(ctx, t)
	case s.Failover != nil:
		s.Failover, s.isDirty = nil, true
	}
	return exists, nil
}

func (w *worker) copyAttributes(ctx context.Context, t *tree, isThorough bool) error {
	summary, err := t.link.accounts.CopyAttributes(ctx, isThorough)
	if err = cmp.Or(err, t.link.explainLosses()); err != nil {
		return err
	}
	if known := t.state.Summary; !slices.Equal(summary.Grantees, known.Grantees) || !slices.Equal(summary.OutboxUsers, known.OutboxUsers) {
		for _, backend := range []string{w.primary, w.standby} {
			if err := w.store.AddShares(ctx, backend, summary.Grantees...); err != nil {
				return err
			}
		}
		if err := w.store.AddShares(ctx, shares.OutboxRecord, summary.OutboxUsers...); err != nil {
			return err
		}
	}
	t.state.Summary = summary
	return w.commitState(ctx, t)
}

// explainLosses fails if the destination lacks something that the settings do not accept. The next pass looks again.
func (l *link) explainLosses() error {
	loss, found := errors.AsType[*move.LossError](l.job.CheckLosses())
	if !found {
		return nil
	}
	l.job.Report = move.NewReport(io.Discard)
	return fmt.Errorf("%s; fix that, or set standby.accept_loss to [%s]", strings.Join(loss.Details, "; "), move.FormatLossKinds(loss.Kinds))
}

// flush brings a tree up to date, saves its state, and returns its checkpoints. It then leaves the tree alone while a hold stands.
func (w *worker) flush(ctx context.Context, root namespace.Name, holdID string) (checkpoints mailsync.Checkpoints, err error) {
	err = w.forEachName(ctx, ctx, root, func(ctx context.Context, t *tree) error {
		t.frozenBy = ""
		if err := w.syncTree(ctx, t, syncRequest{depth: depthAttributes, isUrgent: true}); err != nil || t.state == nil {
			return err
		}
		t.frozenBy, checkpoints = holdID, maps.Clone(t.state.Checkpoints)
		return nil
	})
	return checkpoints, err
}
