package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/promotion"
	"github.com/imapproxy/imapproxy/routing"
)

// failBack reconciles what only the primary has, brings it up to date, and gives it its buckets back.
func (w *worker) failBack(ctx context.Context, isDryRun bool, result *Result) error {
	table, pair := w.getTable()
	if !pair.Failover.IsActive() {
		result.printf("%s already serves its own mail.", w.primary)
		return nil
	} else if err := errors.Join(w.env.Probe(ctx, table, pair.Primary), w.env.Probe(ctx, table, pair.Standby)); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	var ownCount atomic.Int64
	reconcile := func(ctx context.Context, t *tree) error {
		count, err := w.reconcile(ctx, t, isDryRun)
		if ownCount.Add(int64(count)); err != nil || isDryRun {
			return err
		}
		return w.copyBack(ctx, t, depthAll)
	}
	buckets, failed, lagging := selectBuckets(func(bucket int) bool { return pair.Failover.Roles[bucket] != routing.RolePrimary }), failures{}, failures{}
	if isDryRun {
		roots, err := w.listRoots(ctx)
		if err != nil {
			return err
		}
		failed.forEach(ctx, &buckets, roots, func(ctx context.Context, root namespace.Name) error { return w.forEachName(ctx, ctx, root, reconcile) })
		result.printf("Would give %s its mail back. Messages that only it has: %d. Nothing was changed.", w.primary, ownCount.Load())
		return failed.report(result, "they could not be compared")
	}

	err := w.switchSides(ctx, buckets, sideSwitch{to: routing.RolePrimary, prepare: reconcile, finish: w.finishFailback, after: func(ctx context.Context, switched bucketSet) error {
		return w.catchUp(ctx, switched, lagging)
	}}, failed)
	_, pair = w.getTable()
	result.printf("%s serves %d of its %d buckets. Messages that only it had, and that are reconciled: %d.", w.primary, routing.Buckets-pair.CountBuckets().FailedOver, routing.Buckets, ownCount.Load())
	return cmp.Or(err, errors.Join(
		failed.report(result, "their buckets stay on "+w.standby+"; fix the cause, and run this command again"),
		lagging.report(result, "they are back on "+w.primary+", but out of sync"),
	))
}

// openBackward gives a tree a link from the standby, and a record of the current failover. It reports false if neither side has mail.
func (w *worker) openBackward(ctx context.Context, t *tree, isDryRun bool) (exists bool, err error) {
	table, pair := w.getTable()
	if pair.GetRole(t.root) == routing.RolePrimary { // It is an alias's first name, in a bucket that has been switched.
		return false, nil
	}
	exists = t.link != nil && t.link.direction == backward && t.state != nil
	for _, sides := range [][2]*routing.Backend{{pair.Standby, pair.Primary}, {pair.Primary, pair.Standby}} {
		if exists && sides[0] == pair.Standby {
			break // The accounts have been checked.
		}
		holds, err := w.holdsMail(ctx, table, sides[0], t.root)
		if owner := t.root.Owner(); err == nil && owner != "" && !isDryRun {
			err = w.env.EnsureAccount(ctx, table, sides[0], sides[1], owner)
		}
		if exists = exists || holds; err != nil {
			return false, err
		}
	}
	if !exists {
		return false, nil
	}
	if err := w.openLink(ctx, t, backward, namespace.Name{}); err != nil {
		return false, err
	} else if err := w.loadState(ctx, t); err != nil {
		return false, err
	}
	if epoch, s := pair.Failover.Epochs[routing.BucketOf(t.root)], t.state; s.Failover == nil || s.Failover.Epoch != epoch {
		s.Failover = &failover{Epoch: epoch, Checkpoints: promotion.ReverseCheckpoints(s.Checkpoints), Time: epoch}
	}
	return true, t.link.open(ctx)
}

// reconcile merges into the standby what only the primary has, and returns the number of those messages.
func (w *worker) reconcile(ctx context.Context, t *tree, isDryRun bool) (ownCount int, err error) {
	if !isDryRun {
		if err := w.promoteTree(ctx, t); err != nil {
			return 0, err
		}
	}
	if exists, err := w.openBackward(ctx, t, isDryRun); !exists || err != nil {
		return 0, err
	}
	record := t.state.Failover
	if ownCount, err = w.merge(ctx, t, record.Checkpoints, time.UnixMilli(record.Time), isDryRun); isDryRun && !t.state.isDirty {
		t.state = nil // It must not be taken for a record that has been saved.
	}
	return ownCount, err
}

// copyBack makes the primary a mirror of the standby. It follows reconcile.
func (w *worker) copyBack(ctx context.Context, t *tree, d depth) error {
	if exists, err := w.openBackward(ctx, t, false); !exists || err != nil {
		return err
	}
	record, began, focus := t.state.Failover, time.Now(), mailsync.Focus{IsThorough: true}
	err := t.link.follow(ctx, record.Checkpoints, focus)
	if errors.Is(err, mailsync.ErrForeignMail) || errors.As(err, new(*mailsync.RollbackError)) {
		since := time.UnixMilli(record.Time)
		if !errors.Is(err, mailsync.ErrForeignMail) {
			since = time.Time{}
		}
		if _, err = w.merge(ctx, t, record.Checkpoints, since, false); err == nil {
			err = t.link.follow(ctx, record.Checkpoints, focus)
		}
	}
	if t.state.isDirty = true; err != nil || len(record.Checkpoints) == 0 {
		return err
	}
	record.Time = began.UnixMilli()
	return w.copyAttributes(ctx, t, d == depthAll)
}

func (w *worker) finishFailback(ctx context.Context, t *tree, _ int64) error {
	if err := w.copyBack(ctx, t, depthAttributes); err != nil || t.link == nil || t.link.direction != backward || t.state.Saved == 0 {
		return err
	}
	s := t.state
	t.link.replaceCovered(s.Checkpoints, promotion.ReverseCheckpoints(s.Failover.Checkpoints))
	s.Rollback, s.IsIncomplete, s.Failover.HasReturned, s.isCurrent = "", false, true, true
	return w.commitState(ctx, t)
}
