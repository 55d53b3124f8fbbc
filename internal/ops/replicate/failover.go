package replicate

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/promotion"
	"github.com/imapproxy/imapproxy/routing"
)

func isPromoting(role routing.Role) bool {
	return role == routing.RolePromoting || role == routing.RolePromotingWithLoss
}

// failOver has the standby serve the pair's mail. A primary that answers hands it over under holds.
func (w *worker) failOver(ctx context.Context, order Order, result *Result) error {
	table, pair := w.getTable()
	if err := w.env.Probe(ctx, table, pair.Standby); err != nil {
		return fmt.Errorf("the standby cannot be reached, so nothing was changed: %w", err)
	}
	if !order.AssumesDead {
		err := w.env.Probe(ctx, table, pair.Primary)
		if err == nil {
			return w.handOver(ctx, order.IsDryRun, result)
		}
		result.printf("%s does not answer: %v", w.primary, err)
	}
	if err := w.checkStandby(ctx); err != nil {
		return err
	}

	var left bucketSet
	promote := func(state *routing.PairState) error {
		for bucket, role := range state.Failover.Roles {
			isInSync := state.Sync.States[bucket] == routing.InSync
			if left[bucket] = role == routing.RolePrimary && !isInSync && !order.AllowsLoss; role == routing.RolePrimary && !left[bucket] {
				state.Failover.Roles[bucket], state.Failover.Epochs[bucket] = map[bool]routing.Role{true: routing.RolePromoting, false: routing.RolePromotingWithLoss}[isInSync], time.Now().UnixMilli()
				state.Sync.Set(bucket, routing.OutOfSync, "")
			}
		}
		return nil
	}
	var err error
	if _, pair = w.getTable(); order.IsDryRun {
		state := pair.PairState
		state.Sync.Reasons = nil
		_ = promote(&state)
		result.printf("Would serve the mail of %s from %s. Nothing was changed.", w.primary, w.standby)
	} else if _, err = w.updatePair(ctx, promote); err == nil {
		err = w.promoteAll(ctx, result)
	}
	if err != nil || left.isEmpty() {
		return err
	}
	return w.reportLeft(ctx, left, result)
}

// reportLeft names the users whose buckets have stayed with a primary that is down.
func (w *worker) reportLeft(ctx context.Context, left bucketSet, result *Result) error {
	table, pair := w.getTable()
	roots, _ := listPairRoots(ctx, w.env, table, pair, pair.Standby) // The error below is the one that matters.
	roots = left.filter(roots)
	for _, root := range roots[:min(len(roots), maxListed)] {
		result.printf("UNAVAILABLE  %s: %s", root, getReason(pair, routing.BucketOf(root)))
	}
	return fmt.Errorf("%s may lack acknowledged mail of the users who are out of sync (%d are known), so they stay unavailable until %s is back; "+
		"--allow-data-loss serves them without that mail, until a failback reconciles it", w.standby, len(roots), w.primary)
}

// getReason returns why a bucket that the primary serves is not in sync.
func getReason(pair *routing.Pair, bucket int) string {
	return cmp.Or(pair.Sync.Reasons[bucket], "no pass over its bucket has been completed")
}

// promoteAll promotes every tree of the buckets that have been failed over, and then lets proxies use them without asking.
func (w *worker) promoteAll(ctx context.Context, result *Result) error {
	table, pair := w.getTable()
	roots, err := listPairRoots(ctx, w.env, table, pair, pair.Standby)
	if err != nil {
		return err
	}
	failed := failures{}
	for _, g := range splitIntoGroups(selectBuckets(func(bucket int) bool { return isPromoting(pair.Failover.Roles[bucket]) }), roots, catchUpGroup) {
		failed.forEach(ctx, &g.buckets, g.roots, func(ctx context.Context, root namespace.Name) error { return w.promote(ctx, ctx, root) })
		if _, err := w.updatePair(ctx, func(state *routing.PairState) error {
			for bucket, isPromoted := range g.buckets {
				if isPromoted {
					state.Failover.Roles[bucket] = routing.RoleStandby
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
	if _, pair = w.getTable(); pair.Failover.IsActive() {
		result.printf("%s now serves %d of the %d buckets of %s. That mail has no second copy until: imapproxy failback %[4]s", w.standby, pair.CountBuckets().FailedOver, routing.Buckets, w.primary)
	}
	return failed.report(result, "they are unavailable until they are promoted; fix the cause, and run this command again")
}

func (w *worker) promoteOnRequest(waiting context.Context, root namespace.Name) error {
	if _, pair := w.getTable(); pair.GetRole(root) == routing.RolePrimary { // The proxy's table may be the later one.
		if _, err := w.ReadTable(waiting); err != nil {
			return err
		}
	}
	if _, pair := w.getTable(); pair.GetRole(root) == routing.RolePrimary {
		return fmt.Errorf("%s serves it", w.primary)
	}
	return w.promote(waiting, w.ctx, root)
}

func (w *worker) promote(waiting, ctx context.Context, root namespace.Name) error {
	return w.forEachName(waiting, ctx, root, func(ctx context.Context, t *tree) error {
		if err := w.promoteTree(ctx, t); err != nil {
			return err
		}
		return w.unload(ctx, t)
	})
}

// promoteTree uses only the standby. It saves its plan first, so that it changes nothing the second time.
func (w *worker) promoteTree(ctx context.Context, t *tree) error {
	table, pair := w.getTable()
	role, epoch := pair.GetRole(t.root), pair.Failover.Epochs[routing.BucketOf(t.root)]
	if !isPromoting(role) {
		return nil
	} else if holds, err := w.holdsMail(ctx, table, pair.Standby, t.root); !holds {
		return err
	}
	if err := w.openLink(ctx, t, forward, namespace.Name{}); err != nil {
		return err
	}
	syncer := t.link.job.Syncer
	if err := w.loadState(ctx, t); err != nil {
		return err
	} else if _, err := syncer.Destination.Connect(ctx); err != nil {
		return err
	}
	if s := t.state; s.Failover == nil || s.Failover.Epoch != epoch {
		plan, reverse, err := promotion.NewPlan(ctx, syncer, s.Checkpoints, !s.isCurrent && w.hasOutdatedState.Load(), role == routing.RolePromotingWithLoss)
		if err != nil || len(plan) == 0 {
			return err
		}
		s.Failover = &failover{Epoch: epoch, Promotions: plan, Checkpoints: reverse, Time: epoch}
	}
	if err := w.commitState(ctx, t); err != nil {
		return err
	}
	return promotion.Apply(ctx, syncer, t.state.Failover.Promotions)
}
