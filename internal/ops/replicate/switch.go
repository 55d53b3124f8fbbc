package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/promotion"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// switchGroup is how many trees are held at a time, unless one bucket has more.
	switchGroup = 32
	// confirmTimeout limits the wait for the proxies to confirm a hold, and maxHold the whole hold.
	confirmTimeout = 10 * time.Second
	maxHold        = time.Minute
)

// A sideSwitch is a change of sides between two servers that answer.
type sideSwitch struct {
	to routing.Role
	// prepare runs for each tree before the hold, and finish under it.
	prepare func(context.Context, *tree) error
	finish  func(ctx context.Context, t *tree, epoch int64) error
	// after, if set, follows the switch of some buckets.
	after func(context.Context, bucketSet) error
}

// switchSides switches buckets group by group. A bucket in which a tree fails stays where it is.
func (w *worker) switchSides(ctx context.Context, buckets bucketSet, s sideSwitch, failed failures) error {
	if err := w.store.CheckRegistration(ctx, w.table.Load().Settings()); err != nil {
		return err
	}
	roots, err := w.listRoots(ctx)
	if err != nil {
		return err
	}
	for _, g := range splitIntoGroups(buckets, roots, switchGroup) {
		failed.forEach(ctx, &g.buckets, g.roots, func(ctx context.Context, root namespace.Name) error { return w.forEachName(ctx, ctx, root, s.prepare) })
		if g.buckets.isEmpty() {
			continue
		}
		if err := w.switchUnderHold(ctx, g, s, failed); err != nil {
			return fmt.Errorf("%w\nRun the same command again to go on", err)
		}
		if s.after != nil {
			if err := s.after(ctx, g.buckets); err != nil {
				return err
			}
		}
	}
	return context.Cause(ctx)
}

func (w *worker) switchUnderHold(ctx context.Context, g *group, s sideSwitch, failed failures) error {
	hold, err := w.store.HoldBuckets(ctx, w.pair.Load(), g.first, g.end)
	if err != nil {
		return err
	}
	defer hold.Release(ctx)
	held, cancel := context.WithTimeoutCause(ctx, maxHold, fmt.Errorf("the hold took longer than %s", maxHold))
	defer cancel()
	confirming, cancel := context.WithTimeout(held, confirmTimeout)
	defer cancel()
	if _, err := hold.Await(confirming); err != nil {
		return err
	} else if _, err := w.ReadTable(held); err != nil {
		return err
	}
	roots, err := w.listRoots(held)
	if err != nil {
		return err
	}

	epoch := time.Now().UnixMilli()
	failed.forEach(held, &g.buckets, roots, func(ctx context.Context, root namespace.Name) error {
		return w.forEachName(ctx, ctx, root, func(ctx context.Context, t *tree) error {
			t.frozenBy = ""
			err := s.finish(ctx, t, epoch)
			t.frozenBy = hold.ID()
			return cmp.Or(err, w.unload(ctx, t))
		})
	})
	if ctx = context.WithoutCancel(ctx); g.buckets.isEmpty() { // Once begun, the switch is completed, so that its outcome is known.
		return nil
	}
	err = hold.SwitchSides(ctx, w.pair.Load(), func(state *routing.PairState) error {
		for bucket, isReady := range g.buckets {
			if !isReady {
				continue
			}
			if state.Failover.Roles[bucket] = s.to; s.to == routing.RoleStandby {
				state.Failover.Epochs[bucket] = epoch
			}
			state.Sync.Set(bucket, routing.OutOfSync, "")
		}
		return nil
	})
	if err == nil {
		_, err = w.ReadTable(ctx)
	}
	return err
}

// handOver is a failover from a primary that answers. It loses nothing, and ends no session.
func (w *worker) handOver(ctx context.Context, isDryRun bool, result *Result) error {
	if _, pair := w.getTable(); !isDryRun && slices.ContainsFunc(pair.Failover.Roles[:], isPromoting) {
		if err := w.promoteAll(ctx, new(Result)); err != nil {
			return err
		}
	}
	_, pair := w.getTable()
	buckets, failed := selectBuckets(func(bucket int) bool { return pair.Failover.Roles[bucket] == routing.RolePrimary }), failures{}
	if buckets.isEmpty() {
		result.printf("%s already serves the mail of %s.", w.standby, w.primary)
		return nil
	} else if isDryRun {
		result.printf("%s answers, so it would hand its mail over to %s without any loss. Nothing was changed.", w.primary, w.standby)
		return nil
	}

	err := w.switchSides(ctx, buckets, sideSwitch{to: routing.RoleStandby, finish: w.finishHandOver, prepare: func(ctx context.Context, t *tree) error {
		if err := w.syncTree(ctx, t, syncRequest{depth: depthAll}); !errors.As(err, new(divergedError)) {
			return err
		}
		return nil
	}}, failed)
	if _, pair = w.getTable(); pair.Failover.IsActive() {
		result.printf("%s now serves %d of the %d buckets of %s. That mail has no second copy until: imapproxy failback %[4]s", w.standby, pair.CountBuckets().FailedOver, routing.Buckets, w.primary)
	}
	return cmp.Or(err, failed.report(result, "their buckets stay on "+w.primary+"; fix the cause, and run this command again"))
}

func (w *worker) finishHandOver(ctx context.Context, t *tree, epoch int64) error {
	err := w.syncTree(ctx, t, syncRequest{depth: depthAttributes, isUrgent: true})
	isDiverged := errors.As(err, new(divergedError))
	if err != nil && !isDiverged || t.link == nil || t.state.Saved == 0 {
		return err
	}
	record := &failover{Epoch: epoch, Checkpoints: promotion.ReverseCheckpoints(t.state.Checkpoints), Time: epoch}
	if table, pair := w.getTable(); isDiverged { // The standby has the longer history, and gets what the primary has had since.
		holds, err := w.holdsMail(ctx, table, pair.Primary, t.root)
		if err == nil {
			err = w.openLink(ctx, t, backward, namespace.Name{})
		}
		if err == nil && holds {
			_, err = w.merge(ctx, t, record.Checkpoints, time.Time{}, false)
		}
		if err != nil {
			return err
		}
	}
	t.state.Failover = record
	return w.commitState(ctx, t)
}
