package consul

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/consul/api"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// startTimeout is how long a proxy that has a saved table waits for Consul's first answer.
const startTimeout = 3 * time.Second

// A Watch connects a proxy to a store. Only SetTable is required.
type Watch struct {
	// StateDir is where the table is saved, to start from while Consul is down.
	StateDir string
	// GetAdminAddress returns the admin.address to register.
	GetAdminAddress func() string
	// Memory is read when the watch starts, and written when it ends.
	Memory *Memory
	Logger *zap.Logger
	// SetTable gets each new table. Calls do not overlap.
	SetTable func(*routing.Table)
	// Settle returns once nothing touches the subtrees that the last table holds.
	Settle func(context.Context) error
	// Confirmed is called whenever Consul shows that the table is current.
	Confirmed func()
	// BadEntry is called once for each entry that turns bad.
	BadEntry func()
	// Failed is called for each failed attempt to follow Consul.
	Failed func()
	// Damaged is told after each attempt whether an entry is missing or cannot be used.
	Damaged func(bool)
	// RolledBack is told when the proxy stops following a table that is older than its own, and when it resumes.
	RolledBack func(bool)
	// Health is shared with the other proxies.
	Health Health
	// Shares is kept up with the directory of shares, and writes to it.
	Shares *shares.Tracker
}

type watcher struct {
	Watch
	store  *Store
	loader tableview.Loader
	self   *registration.Registrar
	limit  *rate.Limiter
	// holdsChanged cuts the pause before the next read short.
	holdsChanged chan struct{}
	tasks        sync.WaitGroup

	// The goroutine of run owns these.
	index             uint64               // of the prefix, at the last read
	rollback          *generation.Rollback // nil unless Consul's table is rejected
	restoreInProgress bool                 // whether rollback stands even though the tables are equal
	hasFollowed       bool                 // whether any table has come from Consul

	warnDenied, startShares sync.Once
	sharesMu                sync.Mutex // orders the loads of the directory
	sharesIndex             uint64
	// blocking and polling are semaphores for the queries of services.
	blocking, polling chan struct{}

	mu          sync.Mutex // guards what follows, and orders calls of SetTable
	view        *tableview.View
	published   bool // whether SetTable has had view
	saved       bool // whether StateDir has it
	stateWriter savedtable.Writer
	instances   map[string]savedtable.Instance
	followed    map[string]context.CancelFunc
	reported    map[string]bool
	damaged     bool     // whether any of what was reported last is damage
	settling    []string // the holds that the last call of Settle was for
	stopSettle  context.CancelFunc
}

// Watch keeps a proxy's table current until ctx ends, through any outage, and
// takes the proxy's part in live moves. End ctx only after the last session:
// from then on, moves no longer wait for this process.
//
// It fails only at the start, if StateDir cannot be used.
func (s *Store) Watch(ctx context.Context, options Watch) error {
	w := &watcher{
		Watch: options, store: s, loader: tableview.Loader{KV: s.kv}, view: new(tableview.View), limit: newQueryLimit(), holdsChanged: make(chan struct{}, 1),
		blocking: make(chan struct{}, maxBlocking), polling: make(chan struct{}, tableview.Parallel),
		instances: map[string]savedtable.Instance{}, followed: map[string]context.CancelFunc{}, stopSettle: func() {},
		stateWriter: savedtable.Writer{Dir: options.StateDir},
	}
	w.Logger = cmp.Or(w.Logger, zap.NewNop())
	var err error
	if w.self, err = registration.NewRegistrar(s.kv, s.id, w.StateDir != ""); err != nil {
		return err
	}
	w.self.GetAdminAddress = w.GetAdminAddress
	if err := w.restore(ctx); err != nil {
		return err
	}
	defer s.Close()
	if m := w.Memory; m != nil {
		if m.view != nil && w.view.IsEmpty() {
			w.view = m.view
			w.loader.Reuse(m.view)
			w.setRollback(m.rollback)
		}
		defer func() { m.view, m.rollback = w.view, w.rollback }()
	}
	if w.Shares != nil {
		w.Shares.SetWriter(s.AddShares)
		defer w.Shares.SetWriter(nil)
		defer w.Shares.Load(nil)
	}
	w.tasks.Go(func() { w.followHolds(ctx) })
	if w.Health != nil {
		w.tasks.Go(func() { w.reportHealth(ctx) })
	}
	w.run(ctx)
	w.tasks.Wait()
	if err := w.self.Leave(context.WithoutCancel(ctx)); err != nil {
		w.Logger.Warn("could not deregister; moves will wait for this proxy until it is back or forgotten", zap.Error(err))
	}
	return nil
}

func (w *watcher) run(ctx context.Context) {
	retries := outage.Pacer{Logger: w.Logger, Failed: w.Failed}
	for index := uint64(0); ctx.Err() == nil; {
		// Even when the wait runs out, a token's rights may have changed, or a
		// process may have ended.
		next, err := w.await(ctx, index)
		if err == nil {
			err = w.sync(ctx)
		}
		if errors.Is(err, ErrRolledBack) {
			index = next
			w.fallBack()
			w.self.Flush(ctx)
			continue
		}
		// After a failure, an index of 1 returns at once without being zero again.
		if index = next; err != nil {
			index = 1
		}
		if errors.Is(err, tableview.ErrOvertaken) {
			continue
		}
		if err == nil {
			outage.Notify(w.Confirmed)
		} else if ctx.Err() == nil {
			w.fallBack()
		}
		w.reportDamage(err)
		retries.Record(ctx, err)
	}
}

func (w *watcher) await(ctx context.Context, index uint64) (next uint64, err error) {
	if index == 0 && !w.view.IsEmpty() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, startTimeout)
		defer cancel()
	}
	turn := w.limit.Reserve()
	if delay := turn.Delay(); delay > 0 { // With two cases ready, select would choose at random.
		select {
		case <-time.After(delay):
		case <-w.holdsChanged:
			turn.Cancel()
		case <-ctx.Done():
		}
	}
	return w.store.await(ctx, nil, index)
}

// followHolds lets a hold, for which clients wait, be read sooner than other changes. The main loop reports failures.
func (w *watcher) followHolds(ctx context.Context) {
	var known []string
	for index := uint64(1); ctx.Err() == nil; {
		holds, meta, err := w.store.kv.ListKeys(ctx, tableview.HoldsDir, "", index)
		if err != nil {
			consulkv.Sleep(ctx, consulkv.BlockTime)
			continue
		}
		// While there is no hold, Consul may answer for a change of any key.
		pause := queryInterval
		if index = max(meta.LastIndex, 1); !slices.Equal(holds, known) {
			known, pause = holds, holdInterval
			select {
			case w.holdsChanged <- struct{}{}:
			default:
			}
		}
		consulkv.Sleep(ctx, pause)
	}
}

// fallBack serves the saved table, if there is one and nothing newer.
func (w *watcher) fallBack() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.published && !w.view.IsEmpty() {
		w.Logger.Warn("starting from the saved table", zap.String("state_dir", w.StateDir))
		w.publish()
	}
}

// sync reads the cluster, and publishes it whole or not at all.
func (w *watcher) sync(ctx context.Context) error {
	n, unknown, err := w.readRegistered(ctx)
	if err != nil {
		return err
	}
	if w.Health != nil {
		w.Health.SetUnreachableCounts(registration.CountUnreachable(api.KVPairs(n), !unknown))
	}
	next := w.view.Advance(n) // Only this goroutine sets w.view.
	if err := next.CheckSettings(); err != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.report(next.ListProblems())
		return w.store.kv.Explain(err)
	}
	if unknown {
		if err := w.admitUnknown(next); err != nil {
			return err
		}
	}
	if err := w.loader.LoadPacks(ctx, next); err != nil {
		return err
	}
	next.KeepAbsorbed(w.view)
	settling, err := w.adoptView(ctx, next)
	if w.Health != nil {
		w.self.SetUnreachable(w.Health.ListUnreachable) // The table may have changed a backend's address.
	}
	if err == nil && !settling { // A confirmation writes the registration too.
		w.self.Flush(ctx)
	}
	return err
}

// adoptView makes next the table in force, unless it is a rollback. It returns the result of [watcher.settle].
func (w *watcher) adoptView(ctx context.Context, next *tableview.View) (settling bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.checkRollback(next); err != nil {
		return false, err
	}
	w.followServices(ctx, next)
	if w.Shares != nil {
		w.startShares.Do(func() {
			index := w.loadShares(ctx, 0) // Before the first table, so that no LIST searches for want of it.
			w.tasks.Go(func() { w.followShares(ctx, index) })
		})
		// A move records shares and outbox users under its hold. The commands that have waited need them.
		if slices.ContainsFunc(w.view.Cluster.Holds, func(h routing.Hold) bool { return !slices.Contains(next.Cluster.Holds, h) }) {
			w.loadShares(ctx, 0)
		}
	}
	if !w.published || !w.hasFollowed || !next.IsSameAs(w.view) {
		w.view, w.saved, w.hasFollowed = next, false, true
		w.publish()
		w.self.RaiseRevision(w.index)
	} else if !w.saved {
		w.save()
	}
	if w.saved {
		w.self.SetSyncIndex(w.view.GetSyncIndex())
	}
	return w.settle(ctx), nil
}

// publish hands over the table, then reports on it and saves it.
func (w *watcher) publish() {
	table := w.view.BuildTable(w.instances)
	w.SetTable(table)
	w.published = true
	w.Logger.Debug("new routing table", zap.Int("routes", table.Len()), zap.Int("backends", len(table.Backends())))

	w.report(w.listProblems(table))
	w.save()
}
