package replicate

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// queueWorkers and passWorkers limit the trees that are copied at a time after notifications, and in a pass.
	queueWorkers = 4
	passWorkers  = 4
	// stopTimeout limits the saving of checkpoints at the end.
	stopTimeout = 10 * time.Second
)

// A worker is the work on one pair, for as long as the process has its lease.
type worker struct {
	*Service
	primary, standby string
	log              *zap.Logger

	lease *consul.Reservation
	// store is conditional on the lease.
	store *consul.Store
	env   Environment
	trees *treeSet

	// ctx ends with the lease or the pair. tasks has the worker's goroutines, and calls its requests.
	ctx          context.Context //nolint:containedctx // It lasts as long as the worker.
	cancel       context.CancelCauseFunc
	tasks, calls sync.WaitGroup

	// pair is from the last table that had it.
	pair atomic.Pointer[routing.Pair]
	// hasOutdatedState is set while an earlier process may have left copies that no checkpoint records.
	hasOutdatedState atomic.Bool
	// witness is the state that was saved last.
	witness atomic.Pointer[witness]
	health  health

	// exclusive is taken for the work on whole buckets, and interrupt cancels such work if no operator has ordered it.
	exclusive chan struct{}
	interrupt atomic.Pointer[context.CancelFunc]
}

func (s *Service) startWorker(ctx context.Context, pair *routing.Pair) (*worker, error) {
	self, err := s.listen()
	if err != nil {
		return nil, err
	}
	lease, err := s.Store.LeasePair(ctx, pair, self)
	if err != nil {
		return nil, err
	}
	w := &worker{Service: s, primary: pair.Primary.Name, standby: pair.Standby.Name, lease: lease, store: lease.Store(), trees: newTreeSet(), exclusive: make(chan struct{}, 1)}
	w.log = s.Logger.With(zap.String("backend", w.primary))
	w.ctx, w.cancel = context.WithCancelCause(s.ctx)
	w.pair.Store(pair)
	_, err = w.store.UpdatePair(ctx, pair, func(state *routing.PairState) error {
		w.hasOutdatedState.Store(state.Sync.HasUnsavedState)
		state.Sync.HasUnsavedState = true
		return nil
	})
	if err == nil { // The mark outlasts the pair, as the copies do.
		err = w.store.MarkSource(ctx, &routing.Backend{Name: w.standby})
	}
	w.env = s.NewEnvironment(func() error { return lease.AwaitValid(s.ctx) })
	if err == nil {
		err = s.reader.Read(ctx, func(table *routing.Table) { // This table is later than all that the last owner of the lease has done.
			s.setTable(table)
			w.applyTable(table, table)
			s.mu.Lock()
			defer s.mu.Unlock()
			s.workers[w.primary] = w
		})
	}
	if err != nil {
		w.cancel(err)
		lease.Release(ctx)
		return nil, err
	}

	w.tasks.Go(func() {
		select {
		case <-lease.Expired():
			w.cancel(consulkv.ErrLeaseExpired)
		case <-w.ctx.Done():
		}
	})
	w.tasks.Go(w.maintainTrees)
	for range queueWorkers {
		w.tasks.Go(w.serveQueue)
	}
	return w, nil
}

// run does the work that nobody orders, until ctx or the worker ends. It then stops the worker.
func (w *worker) run(ctx context.Context) {
	w.log.Info("replicating", zap.String("standby", w.standby))
	w.tasks.Go(w.watchHealth)
	w.tasks.Go(w.keepCatchingUp)
	w.tasks.Go(func() { w.keepScanning(depthMessages) })
	w.tasks.Go(func() { w.keepScanning(depthAll) })
	select {
	case <-ctx.Done():
	case <-w.ctx.Done():
	}
	w.cancel(context.Cause(ctx))
	w.stop()
	w.log.Info("stopped replicating", zap.NamedError("reason", context.Cause(w.ctx)))
}

// stop waits for the requests under way, saves what it can, and releases the lease.
func (w *worker) stop() {
	w.mu.Lock()
	if w.workers[w.primary] == w {
		delete(w.workers, w.primary)
	}
	w.mu.Unlock()
	w.calls.Wait()
	w.cancel(nil)
	w.tasks.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), stopTimeout)
	defer cancel()
	isSaved := true
	for _, root := range w.trees.list(func(t *tree) bool { return t.isLoaded }) {
		isSaved = w.withTree(ctx, ctx, root, w.unload) == nil && isSaved
	}
	if w.Service.table.Load().Pair(w.primary) != nil {
		_, _ = w.store.UpdatePair(ctx, w.pair.Load(), func(state *routing.PairState) error { // After a failure, the successor assumes the worst.
			state.Sync.HasUnsavedState = !isSaved || w.hasOutdatedState.Load()
			w.recordWitness(state)
			return nil
		})
	}
	w.env.Close()
	w.lease.Release(ctx)
}

// deriveContext returns a context that also ends with the worker.
func (w *worker) deriveContext(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	detach := context.AfterFunc(w.ctx, func() { cancel(context.Cause(w.ctx)) })
	return ctx, func() {
		detach()
		cancel(nil)
	}
}

// applyTable follows each new table.
func (w *worker) applyTable(before, table *routing.Table) {
	pair := table.Pair(w.primary)
	if pair == nil || pair.Standby.Name != w.standby {
		w.cancel(errors.New("its standby has been changed"))
		return
	}
	earlier := w.pair.Swap(pair)
	// A copy from a primary that hangs must not delay the promotion.
	w.trees.abort(func(root namespace.Name) bool {
		return earlier.GetRole(root) == routing.RolePrimary && pair.GetRole(root) != routing.RolePrimary
	})
	if before == table {
		return
	}
	for change := range table.ChangesSince(before) {
		if name := change.Key.Name(); !name.IsZero() && table.PairOf(name) == pair {
			w.trees.enqueue(name.Root(), depthAttributes)
		}
	}
}

// getTable returns the current table, and the pair as it has it.
func (w *worker) getTable() (*routing.Table, *routing.Pair) {
	table := w.table.Load()
	if pair := table.Pair(w.primary); pair != nil && pair.Standby.Name == w.standby {
		return table, pair
	}
	return table, w.pair.Load() // The worker is ending.
}

// updatePair changes the pair's state, and reads the table that results.
func (w *worker) updatePair(ctx context.Context, update func(*routing.PairState) error) (routing.PairState, error) {
	state, err := w.store.UpdatePair(ctx, w.pair.Load(), update)
	if err == nil {
		_, err = w.ReadTable(ctx)
	}
	return state, err
}

// markOutOfSync commits that the bucket of root is out of sync, with cause as its reason.
func (w *worker) markOutOfSync(ctx context.Context, root namespace.Name, cause error) error {
	_, err := w.updatePair(ctx, func(state *routing.PairState) error { return replica.MarkOutOfSync(state, root, cause) })
	return err
}

// runExclusively is for an operator's order, which interrupts the worker's own work on whole buckets.
func (w *worker) runExclusively(ctx context.Context, work func(context.Context) error) error {
	for {
		if interrupt := w.interrupt.Load(); interrupt != nil {
			(*interrupt)()
		}
		select {
		case w.exclusive <- struct{}{}:
			defer func() { <-w.exclusive }()
			return work(ctx)
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(leaseInterval):
		}
	}
}

func (w *worker) getStatus() *replica.Status {
	status := w.trees.getLag()
	if err := w.health.primary.Load(); err != nil {
		status.PrimaryError = (*err).Error()
	}
	if err := w.health.standby.Load(); err != nil {
		status.StandbyError = (*err).Error()
	}
	return &status
}
