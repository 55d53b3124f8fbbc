package replicate

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// scanRest is how many times the duration of its last step each of the two scans pauses. Together they take 4% of the time.
	scanRest = 50
	// minCycle is the least time between two scans of a tree's messages. That between two scans of everything is ten times as long.
	minCycle = 10 * time.Second
	// witnessInterval parts the writes of the witness to Consul.
	witnessInterval = 10 * time.Minute
)

// keepScanning finds the changes that no proxy has reported, such as mail that is delivered straight to a backend.
func (w *worker) keepScanning(d depth) {
	log, cycle := newErrorLog(w.log, "cannot scan"), minCycle
	if d == depthAll {
		cycle *= 10
		consulkv.Sleep(w.ctx, cycle)
	}
	// The first scan is not paced, since notifications have been missed.
	for isFirst := d == depthMessages; w.ctx.Err() == nil; {
		began := time.Now()
		err := w.scan(d, isFirst)
		if w.ctx.Err() != nil {
			return
		}
		log.report(err)
		isFirst = isFirst && err != nil
		consulkv.Sleep(w.ctx, cycle-time.Since(began))
	}
}

var errSideDown = errors.New("a backend of the pair is down")

func (w *worker) scan(d depth, isFirst bool) error {
	_, pair := w.getTable()
	if pair.CountBuckets().FailedOver == routing.Buckets {
		return nil
	}
	began := time.Now()
	rest := func() {
		if !isFirst {
			consulkv.Sleep(w.ctx, scanRest*time.Since(began))
		}
		began = time.Now()
	}
	if d == depthAll || isFirst {
		if err := w.checkStandby(w.ctx); err != nil {
			return err
		}
	}
	roots, err := w.listRoots(w.ctx)
	if err != nil {
		return err
	}
	isComplete := !slices.ContainsFunc(pair.Failover.Roles[:], isPromoting)
	for _, root := range roots {
		if rest(); w.ctx.Err() != nil || w.health.primary.Load() != nil || w.health.standby.Load() != nil {
			return errSideDown
		}
		_, pair = w.getTable()
		if bucket := routing.BucketOf(root); pair.GetRole(root) != routing.RolePrimary || isFirst && isBehind(pair, bucket) {
			isComplete = isComplete && pair.GetRole(root) == routing.RoleStandby
		} else if err := w.scanTree(root, d); err != nil {
			w.trees.enqueue(root, d)
			isComplete = false
		}
	}
	if isComplete {
		w.hasOutdatedState.Store(false)
	}
	if latest := w.witness.Load(); latest != nil && latest.saved-pair.Sync.WitnessTime > witnessInterval.Milliseconds() {
		_, err = w.updatePair(w.ctx, func(state *routing.PairState) error { w.recordWitness(state); return nil })
	}
	return err
}

// scanTree logs in only if the control interface shows a change, or if d asks for more than messages.
func (w *worker) scanTree(root namespace.Name, d depth) (err error) {
	table, pair := w.getTable()
	var fingerprint, known string
	wasLoaded := false
	w.trees.update(root, func(t *tree) { known, wasLoaded = t.fingerprint, t.isLoaded })
	if owner := root.Owner(); owner != "" && d == depthMessages {
		if fingerprint, err = w.env.ReadFingerprint(w.ctx, table, pair.Primary, owner); err != nil || fingerprint == known {
			return err
		}
	}
	return w.forEachName(w.ctx, w.ctx, root, func(ctx context.Context, t *tree) error {
		err := w.syncTree(ctx, t, syncRequest{depth: d})
		if !wasLoaded { // The scan must not displace the sessions of active users.
			err = cmp.Or(err, w.unload(ctx, t))
		}
		if err == nil && fingerprint != "" {
			w.trees.update(root, func(t *tree) { t.fingerprint = fingerprint })
		}
		return err
	})
}
