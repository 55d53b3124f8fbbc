package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/memconsul"
	"github.com/imapproxy/imapproxy/test/memstore"
)

const prefix = "imapproxy/"

// A world is one seed's cluster. Its state is changed only inside [process.send] or [world.step], at distinct instants of fake time.
type world struct {
	seed   uint64
	began  time.Time
	consul *memconsul.Consul
	// tasks has every goroutine but the proxies'.
	tasks sync.WaitGroup
	// serve does one request of a client. newGuard, if set, gives each proxy its guard.
	serve    func(p *proxy, u *user, id string)
	newGuard func(*process, *consul.Store, func() *routing.Table) *replica.Guard

	mu      sync.Mutex
	random  *rand.Rand
	servers []*memstore.Server
	users   []*user
	proxies []*proxy
	backups map[*memstore.Server]memstore.Backup
	// faultsLeft and requestsLeft bound the faults and the clients' requests. Faults come at one of faultOdds requests.
	faultsLeft, faultOdds, requestsLeft int
	commandCount                        int
	mayRestore, hasLateWrites           bool
	lastValidity                        uint32
	leaderlessUntil                     time.Time
	messageCount, processCount          int

	violation string
	withTrace bool
	trace     []string
	counts    map[string]int
}

func newWorld(seed uint64, withTrace bool) *world {
	random := rand.New(rand.NewPCG(seed, 0))
	w := &world{
		seed: seed, began: time.Now(), consul: memconsul.New(), random: random, backups: map[*memstore.Server]memstore.Backup{}, withTrace: withTrace, counts: map[string]int{},
		commandCount: 1 + random.IntN(3), faultsLeft: random.IntN(5), faultOdds: 20 + random.IntN(150), requestsLeft: 40, mayRestore: random.IntN(4) == 0, hasLateWrites: random.IntN(5) > 0,
	}
	w.serve = w.serveClient
	w.consul.Grace = w.pickDuration(0, 10*time.Second)
	for _, name := range []string{"a", "b", "c"}[:2+random.IntN(4)/3] {
		s, entry := memstore.NewServer(name), fmt.Sprintf(`{"address": "%s:143", "master": "m"`, name)
		if kind := random.IntN(4); kind > 0 {
			s.Features, s.KeepsInboxNextUID = mailsync.Features{Control: true, SetsValidity: kind > 1}, kind == 3
			entry += `, "control": {"credentials": "m"}`
		}
		// Without CONDSTORE, nothing can stop a STORE that is already on its way.
		s.NoModSeq = !w.hasLateWrites && random.IntN(2) == 0
		s.NewValidity = func(name namespace.Name) uint32 { return w.pickValidity(s, name) }
		w.servers = append(w.servers, s)
		w.put("backends/"+name, entry+"}")
	}
	for _, name := range []string{"ann", "bob"}[:1+random.IntN(4)/3] {
		u := &user{inbox: namespace.Inbox(name), live: w.servers[0], meanings: map[uidKey]string{}}
		w.users = append(w.users, u)
		w.put("routes/user/"+name, "a")
		for _, s := range w.servers {
			s.Create(u.inbox)
		}
		for range random.IntN(20) {
			w.changeMail(u, u.live)
		}
	}
	return w
}

// pickValidity sometimes gives a server's first copy of a mailbox its original's UIDVALIDITY, as clocks do.
func (w *world) pickValidity(s *memstore.Server, name namespace.Name) uint32 {
	for _, u := range w.users {
		if original := u.live.Mailboxes[name]; original != nil && u.inbox.Contains(name) && s != u.live && len(u.history) == 0 && len(w.servers) == 2 && w.random.IntN(3) == 0 {
			return original.Validity
		}
	}
	w.lastValidity++
	return w.lastValidity
}

func (w *world) put(key, value string) {
	_, _ = w.consul.Transact(context.Background(), api.TxnOps{{KV: &api.KVTxnOp{Verb: api.KVSet, Key: prefix + key, Value: []byte(value)}}})
}

func (w *world) pickDuration(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Int64N(int64(most-least)))
}

func pick[T any](w *world, choices []T) T { return choices[w.random.IntN(len(choices))] }

func (w *world) logf(format string, args ...any) {
	if w.withTrace && w.violation == "" {
		w.trace = append(w.trace, fmt.Sprintf("%11.6f ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
	}
}

func (w *world) failf(format string, args ...any) {
	if w.violation == "" {
		w.logf("VIOLATION: "+format, args...)
		w.violation = fmt.Sprintf(format, args...)
	}
}

// step changes the world after a latency that depends only on the seed, the time and who acts.
// So goroutines that become runnable together act in the same order in every run.
func (w *world) step(actor, action string, change func()) {
	hash := w.seed ^ uint64(time.Now().UnixNano()) //nolint:gosec // Any bits will do.
	for _, text := range [...]string{actor, action} {
		for i := range len(text) {
			hash = (hash ^ uint64(text[i])) * 1099511628211
		}
	}
	time.Sleep(100*time.Microsecond + time.Duration((hash^hash>>32)%uint64(2*time.Millisecond))) //nolint:gosec // It is small.
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// run plays a few commands under faults, and then checks the state that a last move leaves.
func (w *world) run() {
	for _, name := range []string{"proxy1", "proxy2"} {
		w.proxies = append(w.proxies, w.startProxy(name))
	}
	for range w.commandCount {
		time.Sleep(100 * time.Millisecond)
		var c command
		w.step("operator", "plan", func() {
			c = w.pickCommand()
			w.backUpOrRestore()
			for range w.random.IntN(6) {
				w.startClient()
			}
		})
		time.Sleep(100 * time.Millisecond)
		w.runUntilDone(c)
	}
	w.step("operator", "heal", func() { w.faultsLeft, w.requestsLeft, w.mayRestore = 0, 0, false })
	w.tasks.Wait()
	for _, u := range w.users {
		if !w.runUntilDone(command{user: u, to: u.live}) {
			w.step("operator", "fail", func() { w.failf("without faults, no sweep of %s succeeds", u.inbox) })
		}
	}
	w.tasks.Wait()
	w.step("operator", "check", func() {
		for _, u := range w.users {
			w.checkVisible(u, u.live)
		}
	})
	if len(w.consul.Keys(prefix+"holds/")) > 0 {
		if time.Sleep(time.Minute); len(w.consul.Keys(prefix+"holds/")) > 0 {
			w.step("operator", "fail", func() { w.failf("a hold has outlived its move by a minute") })
		}
	}
	for _, p := range w.proxies {
		p.stop()
	}
}

// backUpOrRestore takes a backup of a server, or restores the one that it has taken.
func (w *world) backUpOrRestore() {
	if !w.mayRestore {
		return
	}
	s := pick(w, w.servers)
	if w.backups[s] == nil || w.random.IntN(4) == 0 {
		w.logf("backup of %s", s.Name)
		w.backups[s] = s.Backup()
		return
	}
	w.logf("FAULT restore of %s", s.Name)
	w.counts["restore"]++
	s.Restore(w.backups[s])
	for _, u := range w.users {
		w.recordRestore(u, s)
	}
}
