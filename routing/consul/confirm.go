package consul

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/consul/api"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// readRegistered returns a snapshot taken after this process was registered.
// A move then either waits for this process, or has its hold in the snapshot.
// If the token may not register, unknown says that no move would wait.
func (w *watcher) readRegistered(ctx context.Context) (n tableview.Snapshot, unknown bool, err error) {
	for {
		minRevision := w.self.GetMinRevision()
		if n, w.index, err = tableview.ReadSnapshot(ctx, w.store.kv); err == nil {
			err = tableview.CheckFilled(w.store.kv, n)
		}
		if err != nil {
			return nil, false, err
		}
		w.detectRollback(n, w.index, minRevision) // A write of the registration would raise the index.
		absent, err := w.self.Ensure(ctx, api.KVPairs(n))
		if err != nil && consulkv.IsDenied(err) {
			return n, absent, nil
		}
		if err != nil || !absent {
			return n, false, err
		}
		pace(ctx, w.limit)
	}
}

// admitUnknown decides whether a process that is not registered may serve next.
// It may where moves are refused anyway, so that a token which only reads is
// enough for a cluster that makes none.
func (w *watcher) admitUnknown(next *tableview.View) error {
	right := "write on " + w.store.kv.Prefix + registration.Dir
	if !next.Cluster.Settings.RequireRegistration {
		w.warnDenied.Do(func() {
			w.Logger.Warn("cannot register; this proxy will stop serving once the cluster is set up for live moves", zap.String("needs", right))
		})
		return nil
	}
	refusal := fmt.Errorf("not serving: the settings say require_registration, and the ACL token lacks %s", right)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.published {
		everything, _ := routing.ParseKey("default")
		w.SetTable(routing.New(&routing.Cluster{
			Settings: next.Cluster.Settings, Routes: []routing.Entry{{Key: everything, Spec: &routing.Spec{Err: refusal}}},
		}))
	}
	w.view, w.published = new(tableview.View), false
	return errors.Join(refusal, w.discard())
}

// settle starts confirming the view's holds if they are new, and reports whether it has.
// A hold must be saved first, or a restart without Consul would forget a promise.
func (w *watcher) settle(ctx context.Context) (started bool) {
	var holds []string
	for _, hold := range w.view.Cluster.Holds {
		holds = append(holds, hold.ID)
	}
	if !w.saved || slices.Equal(holds, w.settling) {
		return false
	}
	w.stopSettle()
	w.settling = holds
	ctx, w.stopSettle = context.WithCancel(ctx)
	w.tasks.Go(func() {
		for retries := (outage.Pacer{Logger: w.Logger, Failed: w.Failed}); ctx.Err() == nil; {
			var err error
			if w.Settle != nil && len(holds) > 0 {
				err = w.Settle(ctx)
			}
			if err == nil {
				err = w.self.Confirm(ctx, holds)
			}
			if !retries.Record(ctx, err) {
				return
			}
		}
	})
	return true
}
