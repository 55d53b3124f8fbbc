package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// catchUpGroup is how many trees are copied before their buckets are declared in sync.
	catchUpGroup = 500
	// confirmationTimeout is how long a proxy that is silent may still believe that a bucket is out of sync, with a margin for the time that its last read took.
	confirmationTimeout = replica.MaxStateAge + consulkv.RequestTimeout + 5*time.Second
	// maxCatchUpPause limits the pause after a catch-up that has failed.
	maxCatchUpPause = 30 * time.Second
)

// keepCatchingUp brings buckets back in sync, and promotes those that have been failed over.
func (w *worker) keepCatchingUp() {
	log, failed := newErrorLog(w.log, "cannot catch up"), failures{}
	for pause, retryAt := time.Second, (time.Time{}); w.ctx.Err() == nil; consulkv.Sleep(w.ctx, leaseInterval) {
		_, pair := w.getTable()
		promotes, counts := slices.ContainsFunc(pair.Failover.Roles[:], isPromoting), pair.CountBuckets()
		if w.health.standby.Load() != nil || !promotes && (counts.OutOfSync+counts.CatchingUp == 0 || w.health.primary.Load() != nil) {
			pause, retryAt = time.Second, time.Time{}
			continue
		} else if time.Now().Before(retryAt) {
			continue
		}
		err := w.runInterruptibly(func(ctx context.Context) error {
			if promotes {
				return w.promoteAll(ctx, new(Result))
			}
			return w.catchUpAfter(ctx, failed)
		})
		if log.report(err); err == nil && len(failed) == 0 {
			pause = time.Second
		} else {
			pause, retryAt = min(2*pause, maxCatchUpPause), time.Now().Add(pause)
		}
	}
}

// runInterruptibly does work on whole buckets, until an operator's order comes.
func (w *worker) runInterruptibly(work func(context.Context) error) error {
	select {
	case w.exclusive <- struct{}{}:
		defer func() { <-w.exclusive }()
	case <-w.ctx.Done():
		return nil
	}
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	w.interrupt.Store(&cancel)
	defer w.interrupt.Store(nil)
	if err := work(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

func isBehind(pair *routing.Pair, bucket int) bool {
	return pair.Failover.Roles[bucket] == routing.RolePrimary && pair.Sync.States[bucket] != routing.InSync
}

// catchUpAfter first retries the trees that failed the last time, and leaves out the buckets of those that fail again.
func (w *worker) catchUpAfter(ctx context.Context, failed failures) error {
	_, pair := w.getTable()
	buckets, earlier := selectBuckets(func(bucket int) bool { return isBehind(pair, bucket) }), namespace.ParentsFirst(failed)
	clear(failed)
	failed.forEach(ctx, &buckets, earlier, w.syncFully)
	return w.catchUp(ctx, buckets, failed)
}

func (w *worker) syncFully(ctx context.Context, root namespace.Name) error {
	return w.sync(ctx, root, syncRequest{depth: depthAll})
}

// catchUp makes a pass over buckets, and declares those in sync in which no tree fails.
func (w *worker) catchUp(ctx context.Context, buckets bucketSet, failed failures) error {
	if buckets.isEmpty() {
		return w.recordFailures(ctx, failed)
	}
	roots, err := w.listRoots(ctx)
	if err == nil {
		err = w.store.CheckRegistration(ctx, w.table.Load().Settings())
	}
	for _, g := range splitIntoGroups(buckets, roots, catchUpGroup) {
		if err == nil {
			failed.forEach(ctx, &g.buckets, g.roots, w.syncFully)
			err = w.declareInSync(ctx, g.buckets, failed)
		}
	}
	if err != nil && ctx.Err() == nil {
		_, _ = w.updatePair(ctx, func(state *routing.PairState) error { // The caller has the error too.
			for bucket, isSelected := range buckets {
				if isSelected && state.Sync.States[bucket] != routing.InSync {
					state.Sync.Set(bucket, routing.OutOfSync, err.Error())
				}
			}
			return nil
		})
	}
	return cmp.Or(err, w.recordFailures(ctx, failed))
}

// declareInSync makes every proxy wait for the standby, and then copies what has been acknowledged without that wait.
func (w *worker) declareInSync(ctx context.Context, buckets bucketSet, failed failures) error {
	state, err := w.updatePair(ctx, func(state *routing.PairState) error {
		for bucket := range buckets {
			if buckets[bucket] = buckets[bucket] && state.Failover.Roles[bucket] == routing.RolePrimary && state.Sync.States[bucket] != routing.InSync; buckets[bucket] {
				state.Sync.Set(bucket, routing.CatchingUp, "")
			}
		}
		return nil
	})
	if err != nil || buckets.isEmpty() {
		return err
	}
	if err := w.store.AwaitSyncConfirmations(ctx, w.pair.Load(), state.SyncIndex, confirmationTimeout); err != nil {
		return err
	}
	roots, err := w.listRoots(ctx)
	if err != nil {
		return err
	}
	failed.forEach(ctx, &buckets, roots, func(ctx context.Context, root namespace.Name) error {
		return w.sync(ctx, root, syncRequest{depth: depthMessages})
	})
	_, err = w.updatePair(ctx, func(state *routing.PairState) error {
		for bucket, isSelected := range buckets {
			if isSelected && state.Sync.States[bucket] == routing.CatchingUp { // Otherwise a proxy has given up meanwhile.
				state.Sync.Set(bucket, routing.InSync, "")
			}
		}
		w.recordWitness(state)
		return nil
	})
	return err
}

// recordFailures gives each bucket its first failure as its reason. It leaves a bucket in sync if the primary is down.
func (w *worker) recordFailures(ctx context.Context, failed failures) error {
	if len(failed) == 0 || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	table, pair := w.getTable()
	isPrimaryUp := w.env.Probe(ctx, table, pair.Primary) == nil
	_, err := w.updatePair(ctx, func(state *routing.PairState) error {
		for _, root := range slices.Backward(namespace.ParentsFirst(failed)) {
			bucket := routing.BucketOf(root)
			if state.Failover.Roles[bucket] == routing.RolePrimary && (state.Sync.States[bucket] != routing.InSync || isPrimaryUp && !errors.Is(failed[root], errBeingMoved)) {
				state.Sync.Set(bucket, routing.OutOfSync, fmt.Sprintf("%s: %v", root, failed[root]))
			}
		}
		return nil
	})
	return err
}

// runPass compares every tree that the primary serves.
func (w *worker) runPass(ctx context.Context, result *Result) error {
	table, pair := w.getTable()
	if err := errors.Join(w.env.Probe(ctx, table, pair.Primary), w.env.Probe(ctx, table, pair.Standby)); err != nil {
		return err
	}
	if err := w.checkStandby(ctx); err != nil {
		return err
	}
	failed := failures{}
	if err := w.catchUp(ctx, selectBuckets(func(bucket int) bool { return pair.Failover.Roles[bucket] == routing.RolePrimary }), failed); err != nil {
		return err
	}
	if _, pair = w.getTable(); len(failed) == 0 && pair.CountBuckets().FailedOver == 0 { // A tree may have needed more than one pass.
		w.hasOutdatedState.Store(false)
		if err := w.catchUp(ctx, selectBuckets(func(bucket int) bool { return isBehind(pair, bucket) }), failed); err != nil {
			return err
		}
	}
	switch _, pair = w.getTable(); {
	case len(failed) > 0:
		return failed.report(result, "their buckets are out of sync")
	case pair.Failover.IsActive():
		return fmt.Errorf("%s is failed over, so its mail is only on %s; run imapproxy failback %[1]s", w.primary, w.standby)
	case pair.CountBuckets().InSync < routing.Buckets:
		return fmt.Errorf("%s has fallen behind again; imapproxy replicate status says why", w.standby)
	}
	result.printf("%s is in sync with %s.", w.standby, w.primary)
	return nil
}
