package replicate

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// probeInterval parts the connections that test each side.
const probeInterval = 2 * time.Second

// health has why each side could not be reached by the last probe, or nil.
type health struct{ primary, standby atomic.Pointer[error] }

// watchHealth probes both sides, and fails over without an operator if the settings say so.
func (w *worker) watchHealth() {
	w.tasks.Go(func() {
		for ; w.ctx.Err() == nil; consulkv.Sleep(w.ctx, probeInterval) {
			table, pair := w.getTable()
			// It may have been restored while it was down.
			if wasDown, isDown := w.probe(table, pair.Standby, &w.health.standby); wasDown && !isDown {
				if err := w.checkStandby(w.ctx); err != nil {
					w.health.standby.Store(&err)
				}
			}
		}
	})

	var (
		log        = newErrorLog(w.log, "cannot fail over")
		downSince  time.Time
		challenged uint64
	)
	for ; w.ctx.Err() == nil; consulkv.Sleep(w.ctx, probeInterval) {
		table, pair := w.getTable()
		began, delay := time.Now(), table.Settings().Standby.GetAutoFailoverDelay()
		if wasDown, isDown := w.probe(table, pair.Primary, &w.health.primary); !wasDown || !isDown {
			downSince, challenged = began, 0
		}
		if w.health.primary.Load() == nil || delay == 0 || pair.CountBuckets().InSync == 0 {
			continue
		}
		var err error
		if challenged == 0 {
			var state routing.PairState
			state, err = w.updatePair(w.ctx, func(state *routing.PairState) error { state.Sync.SuspectedAt = time.Now().UnixMilli(); return nil })
			if err == nil {
				challenged = state.SyncIndex
			}
		} else if time.Since(downSince) >= delay {
			err = w.failOverIfAgreed(challenged)
		}
		log.report(err)
	}
}

func (w *worker) probe(table *routing.Table, b *routing.Backend, last *atomic.Pointer[error]) (wasDown, isDown bool) {
	err := w.env.Probe(w.ctx, table, b)
	if err == nil || w.ctx.Err() != nil {
		return last.Swap(nil) != nil, false
	}
	if wasDown = last.Swap(&err) != nil; wasDown { // Its connections may be waiting for a host that is gone.
		_, pair := w.getTable()
		w.trees.abort(func(root namespace.Name) bool {
			return b.Name == w.standby || pair.GetRole(root) == routing.RolePrimary
		})
	} else {
		w.log.Warn("backend is down", zap.Error(err))
	}
	return wasDown, true
}

// failOverIfAgreed fails over if most of the live proxies cannot reach the primary either. A proxy is live if it has confirmed the write at index.
func (w *worker) failOverIfAgreed(index uint64) error {
	proxies, err := w.store.Proxies(w.ctx)
	if err != nil {
		return err
	}
	// During an upgrade one proxy has two processes.
	isAgreed, agreedCount := map[string]bool{}, 0
	for _, p := range proxies {
		if !p.Stopped && p.SyncIndex >= index {
			isAgreed[p.ID] = slices.Contains(p.Unreachable, w.primary)
		}
	}
	for _, agrees := range isAgreed {
		if agrees {
			agreedCount++
		}
	}
	if 2*agreedCount <= len(isAgreed) {
		return fmt.Errorf("only %d of %d live proxies cannot reach %s", agreedCount, len(isAgreed), w.primary)
	}
	w.log.Warn("failing over without an operator", zap.String("standby", w.standby))
	return w.runExclusively(w.ctx, func(ctx context.Context) error { return w.failOver(ctx, Order{AssumesDead: true}, new(Result)) })
}
