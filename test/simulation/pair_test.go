package simulation

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/consul/api"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A pairWorld is the primary a with its standby b. Its replicators, failovers, failbacks and acknowledgements are the product's.
type pairWorld struct {
	*world
	// listeners has each replicator's [listener], and handlers the requests that they are serving.
	listeners sync.Map
	handlers  sync.WaitGroup

	isDead map[*memstore.Server]bool
	// isAcknowledged has the messages that must survive, unless isExpunged.
	isAcknowledged, isExpunged map[*entry]bool
	// isExact is set until a failure may have lost a flag or an expunge.
	isExact bool
	// needsRepair is set if the last command has advised replicate repair.
	needsRepair bool
}

func newPairWorld(seed uint64, withTrace bool) *pairWorld {
	w := &pairWorld{world: newWorld(seed, withTrace), isDead: map[*memstore.Server]bool{}, isAcknowledged: map[*entry]bool{}, isExpunged: map[*entry]bool{}, isExact: true}
	w.mayRestore, w.requestsLeft, w.faultOdds, w.serve = false, 0, 4*w.faultOdds, w.serveClient
	for i, s := range w.servers[:2] {
		s.Features, s.NoModSeq = mailsync.Features{Control: true, SetsValidity: s.Features.SetsValidity}, false
		w.put("backends/"+s.Name, fmt.Sprintf(`{"address": "%s:143", "master": "m", "control": {"credentials": "m"}, "standby": %q}`, s.Name, []string{"b", ""}[i]))
	}
	for _, u := range w.users {
		for _, e := range u.entries {
			w.isAcknowledged[e], w.isExpunged[e] = true, e.mailbox.IsZero()
		}
	}
	return w
}

func (w *pairWorld) getServer(name string) *memstore.Server { return w.servers[name[0]-'a'] }

// readPair returns what Consul holds for the bucket of a user now.
func (w *pairWorld) readPair(u *user) (routing.Role, routing.SyncState) {
	var state routing.PairState
	response, _ := w.consul.Transact(context.Background(), api.TxnOps{
		{KV: &api.KVTxnOp{Verb: api.KVGetTree, Key: prefix + "failovers/"}}, {KV: &api.KVTxnOp{Verb: api.KVGetTree, Key: prefix + "sync/"}},
	})
	for _, result := range response.Results {
		if strings.Contains(result.KV.Key, "sync/") {
			_ = json.Unmarshal(result.KV.Value, &state.Sync)
		} else {
			_ = json.Unmarshal(result.KV.Value, &state.Failover)
		}
	}
	return state.Failover.Roles[routing.BucketOf(u.inbox)], state.Sync.States[routing.BucketOf(u.inbox)]
}

func (w *pairWorld) getActive(u *user) *memstore.Server {
	if role, _ := w.readPair(u); role == routing.RolePrimary {
		return w.servers[0]
	}
	return w.servers[1]
}

// checkServed checks what a client is shown. A proxy that is cut off may show the old primary, which lacks later mail.
func (w *pairWorld) checkServed(u *user, s *memstore.Server) {
	isPresent := map[string]bool{}
	for name, m := range s.Mailboxes {
		for _, message := range m.Messages {
			if key := (uidKey{name, m.Validity, message.UID}); u.inbox.Contains(name) && !name.IsRetention() {
				if before, isKnown := u.meanings[key]; isKnown && before != message.Body {
					w.failf("UID %d of %s meant %s, and means %.5s on %s", message.UID, name, before, message.Body, s.Name)
				}
				u.meanings[key], isPresent[message.Body] = message.Body, true
			}
		}
	}
	for _, e := range u.entries {
		if w.isAcknowledged[e] && !w.isExpunged[e] && !isPresent[e.body] && s == w.getActive(u) {
			w.failf("the acknowledged message %s is missing on %s", e.body, s.Name)
		}
	}
}

func (w *pairWorld) serveClient(p *proxy, u *user, id string) {
	current, table, server := p.admit(w.world, u, id)
	if server == nil {
		return
	}
	defer w.step("client", id, func() { p.running[u]--; p.notify() })
	guard := current.guard
	if guard.Admit(current.ctx, table, u.inbox, true, 30*time.Second) != nil {
		return
	}
	var added []*entry
	if current.send(current.ctx, request{text: "request " + id, server: server}, func() error {
		if w.isDead[server] {
			return memstore.ErrDisconnected
		}
		w.checkServed(u, server)
		count := len(u.entries)
		w.changeMail(u, server)
		for _, e := range u.entries {
			w.isExpunged[e] = w.isExpunged[e] || e.mailbox.IsZero()
		}
		added = u.entries[count:]
		w.checkServed(u, server)
		return nil
	}) != nil {
		return
	}
	if len(added) == 0 {
		guard.Notify(table, u.inbox, true)
	} else if guard.Await(current.ctx, table, u.inbox, true) == nil {
		w.step("client", id, func() {
			w.logf("%s: acknowledged %s", current.name, added[0].body)
			w.counts["acknowledged"]++
			w.isAcknowledged[added[0]] = !current.crashed && !w.isExpunged[added[0]]
		})
	}
}

// keepReplicating restarts the replicator after each crash, until ctx ends.
func (w *pairWorld) keepReplicating(ctx context.Context) {
	for ; ctx.Err() == nil; consulkv.Sleep(ctx, 3*time.Second) {
		var r *replicator
		w.step("systemd", "start", func() { r = w.newReplicator() })
		detach := context.AfterFunc(ctx, r.cancel)
		_ = r.Run(r.ctx, nil) // It fails only if it cannot read the table.
		detach()
		r.Close()
	}
}

// order repeats a command until it succeeds, as an operator would.
func (w *pairWorld) order(o replicate.Order, attempts int) (err error) {
	for range attempts {
		var r *replicator
		w.step("operator", "start", func() { r = w.newReplicator(); w.logf("%s: %s %s", r.name, o.Action, o.Name) })
		var result replicate.Result
		result, err = r.Execute(r.ctx, "a", o)
		r.Close()
		r.cancel()
		w.step("operator", "exit", func() {
			w.logf("%s: exit: %v %s", r.name, err, result.Lines)
			w.counts[fmt.Sprint(o.Action, " ", err == nil)]++
		})
		if w.needsRepair = strings.Contains(strings.Join(result.Lines, " "), "replicate repair"); err == nil {
			break
		}
		time.Sleep(15 * time.Second)
	}
	return err
}

// runClients lets clients act for a while.
func (w *pairWorld) runClients() {
	for range 5 {
		var pause time.Duration
		w.step("operator", "clients", func() {
			w.requestsLeft, pause = 4, w.pickDuration(0, pick(w.world, []time.Duration{30 * time.Millisecond, 3 * time.Second}))
			w.startClient()
		})
		time.Sleep(pause)
	}
}

// playOutage is one incident, and the operator's answer to it.
func (w *pairWorld) playOutage() {
	primary, standby, kind := w.servers[0], w.servers[1], ""
	var backup memstore.Backup
	setDead := func(s *memstore.Server, isDead bool) {
		w.step("operator", "power", func() { s.Restart(); w.isDead[s] = isDead; w.logf("FAULT %s is dead: %v", s.Name, isDead) })
	}
	w.step("operator", "plan", func() {
		backup, kind = primary.Backup(), pick(w.world, []string{"maintenance", "death", "death", "old disk", "split brain", "dead standby"})
		w.isExact = w.isExact && (kind == "maintenance" || kind == "dead standby")
		w.logf("OUTAGE %s", kind)
		w.counts[kind]++
		for _, u := range w.users {
			u.history = append(u.history, primary) // From now on, a new mailbox on the standby may be a client's.
		}
	})
	w.runClients()
	switch kind {
	case "dead standby":
		setDead(standby, true)
		w.runClients()
		setDead(standby, false)
		return
	case "death", "old disk":
		setDead(primary, true)
	case "split brain":
		w.step("operator", "partition", func() { w.proxies[0].partitionedUntil = time.Now().Add(w.pickDuration(time.Second, time.Minute)) })
	}
	_ = w.order(replicate.Order{Action: replicate.ActionFailover, AssumesDead: kind != "maintenance"}, 2) // Users who are out of sync stay behind.
	w.runClients()
	w.step("operator", "restore", func() {
		if kind == "old disk" && !slices.ContainsFunc(w.users, func(u *user) bool { return w.getActive(u) == primary }) {
			w.logf("FAULT restore of a")
			primary.Restore(backup)
		}
	})
	setDead(primary, false)
	_ = w.order(replicate.Order{Action: replicate.ActionFailback}, 2) // The last one must succeed.
}

func (w *pairWorld) run() {
	ctx, cancel := context.WithCancel(context.Background())
	w.newGuard = func(p *process, store *consul.Store, getTable func() *routing.Table) *replica.Guard {
		guard := &replica.Guard{GetTable: getTable, Metrics: metrics.New(prometheus.NewRegistry()), IsReachable: func(_ context.Context, b *routing.Backend) (isUp bool) {
			w.step(p.name, "probe", func() { isUp = !w.isDead[w.getServer(b.Name)] })
			return isUp
		}}
		guard.Attach(replica.Link{Send: w.newSender(p), UpdatePair: store.UpdatePair})
		return guard
	}
	for _, name := range []string{"proxy1", "proxy2"} {
		w.proxies = append(w.proxies, w.startProxy(name))
	}
	var replicating sync.WaitGroup
	replicating.Go(func() { w.keepReplicating(ctx) })
	time.Sleep(time.Second)
	for range w.commandCount {
		w.playOutage()
	}
	w.step("operator", "heal", func() { w.faultsLeft, w.requestsLeft = 0, 0 })
	w.tasks.Wait()
	err := cmp.Or(w.order(replicate.Order{Action: replicate.ActionFailback}, 8), w.order(replicate.Order{Action: replicate.ActionPass}, 8))
	if err != nil && w.counts["mover crash"]+w.counts["mover pause"]+w.counts["mover partition"]+w.counts["election"] > 0 && w.needsRepair { // After a lost lease in a user's first copy, a copy may look like foreign mail.
		for _, u := range w.users {
			_ = w.order(replicate.Order{Action: replicate.ActionRepair, Name: u.inbox}, 1) // The pass checks the result.
		}
		w.isExact, err = false, w.order(replicate.Order{Action: replicate.ActionPass}, 1)
	}
	w.step("operator", "check", func() {
		if err != nil {
			w.failf("without faults, the pair does not recover: %v", err)
		}
		for _, u := range w.users {
			if w.checkServed(u, w.servers[0]); w.isExact {
				w.checkVisible(u, w.servers[0])
			}
		}
		for name, m := range w.servers[0].Mailboxes {
			if mirror := w.servers[1].Mailboxes[name]; !name.IsRetention() && (mirror == nil || mirror.Validity != m.Validity || !slices.EqualFunc(m.Messages, mirror.Messages, func(a, b memstore.Message) bool {
				return a.UID == b.UID && a.Body == b.Body && a.Flags == b.Flags
			})) {
				w.failf("%s is in sync, but is %s on a, and %s on b", name, formatMailbox(m), formatMailbox(mirror))
			}
		}
	})
	cancel()
	replicating.Wait()
	for _, p := range w.proxies {
		p.stop()
	}
	w.handlers.Wait()
}
