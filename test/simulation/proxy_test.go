package simulation

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A proxy follows Consul with the product's watcher, and restarts after a crash. It routes whole users.
type proxy struct {
	*process
	table *routing.Table
	// running counts the requests under way for each user.
	running map[*user]int
	// changed is closed when table or running changes.
	changed chan struct{}
	stop    func()
}

// maxWait is longer than a series of holds that are each left by a dead mover.
const maxWait = 10 * time.Minute

func (w *world) startProxy(name string) *proxy {
	p, done := &proxy{running: map[*user]int{}, changed: make(chan struct{})}, make(chan struct{})
	ctx, cancel := context.WithCancel(context.Background())
	p.stop = func() { cancel(); <-done }
	w.step(name, "start", func() { p.process = w.newProcess(name, "proxy") })
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			current := p.process
			detach := context.AfterFunc(ctx, current.cancel)
			store, watch := current.openStore(name), consul.Watch{SetTable: p.setTable, Settle: p.settle}
			var guarding sync.WaitGroup
			if w.newGuard != nil {
				var table atomic.Pointer[routing.Table]
				current.guard = w.newGuard(current, store, table.Load)
				watch.Confirmed, watch.SetTable = current.guard.Confirm, func(t *routing.Table) { table.Store(t); p.setTable(t) }
				guarding.Go(func() { current.guard.Run(current.ctx) })
			}
			_ = store.Watch(current.ctx, watch) // It fails only with a state_dir.
			guarding.Wait()
			detach()
			consulkv.Sleep(ctx, 3*time.Second)
			w.step(name, "restart", func() { p.process, p.table = w.newProcess(name, "proxy"), nil })
		}
	}()
	return p
}

func (p *proxy) notify() {
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *proxy) setTable(table *routing.Table) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.table = table
	p.notify()
}

func (p *proxy) settle(ctx context.Context) error {
	for {
		p.mu.Lock()
		changed, busy := p.changed, slices.ContainsFunc(p.users, func(u *user) bool { return p.running[u] > 0 && p.table.Held(u.inbox) })
		p.mu.Unlock()
		if !busy {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// startClient starts one request of a client, or a delivery that bypasses the proxies.
func (w *world) startClient() {
	if w.requestsLeft == 0 {
		return
	}
	w.requestsLeft--
	u, p, id := pick(w, w.users), pick(w, w.proxies), string(rune('0'+w.requestsLeft))
	if w.random.IntN(15) == 0 {
		w.deliverDirectly(u)
	} else {
		w.tasks.Go(func() { w.serve(p, u, id) })
	}
}

// admit waits until no hold covers a user, and counts the request as running. It returns no server after maxWait.
func (p *proxy) admit(w *world, u *user, id string) (current *process, table *routing.Table, server *memstore.Server) {
	for deadline := time.After(maxWait); server == nil; {
		var changed chan struct{}
		w.step("client", id, func() {
			if current, table, changed = p.process, p.table, p.changed; p.table == nil || p.crashed || p.table.Held(u.inbox) {
				w.counts["client waited"]++
				return
			}
			name := p.table.Lookup(u.inbox).Route.Backends[0].Name
			server = w.servers[slices.IndexFunc(w.servers, func(s *memstore.Server) bool { return s.Name == name })]
			p.running[u]++
		})
		if server != nil {
			break
		}
		select {
		case <-changed:
		case <-deadline:
			w.step("client", id, func() { w.failf("a client of %s has waited for %s", u.inbox, maxWait) })
			return current, table, nil
		}
	}
	return current, table, server
}

func (w *world) serveClient(p *proxy, u *user, id string) {
	current, _, server := p.admit(w, u, id)
	if server == nil {
		return
	}
	_ = current.send(context.Background(), request{text: "request " + id, server: server}, func() error { // The ledger knows whether it was applied.
		w.checkVisible(u, server)
		w.changeMail(u, server)
		w.checkVisible(u, server)
		return nil
	})
	w.step("client", id, func() { p.running[u]--; p.notify() })
}
