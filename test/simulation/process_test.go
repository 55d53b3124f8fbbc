package simulation

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A process is a mover or a proxy. Every request that it makes passes through send, where faults happen.
type process struct {
	*world
	name, kind string
	ctx        context.Context
	cancel     context.CancelFunc

	crashed                       bool
	pausedUntil, partitionedUntil time.Time
	// hadFault is set once the process has met a fault, or has failed.
	hadFault bool
	// reservations has the Consul session of its last move of each subtree.
	reservations map[string]string
	guard        *replica.Guard
}

var (
	errCrashed  = errors.New("the process has crashed")
	errNoLeader = errors.New("No cluster leader") //nolint:staticcheck // These are Consul's words.
	errNoReply  = errors.New("connection reset by peer")
)

func (w *world) newProcess(name, kind string) *process {
	w.processCount++
	p := &process{world: w, name: fmt.Sprintf("%s#%d", name, w.processCount), kind: kind, reservations: map[string]string{}}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

func (p *process) openStore(id string) *consul.Store {
	return consul.NewStore(consulkv.NewClient(agent{p}, "memory", prefix), id)
}

// A request is a message to Consul or, if server is set, to a mail server.
type request struct {
	text   string
	server *memstore.Server
	// isWrite marks a write to a mail server, and a switch. Faults strike these more often.
	isWrite bool
}

// send delivers a request, and then its reply. A fault can strike before either.
// A request that a pause catches before its delivery is one that was already on its way.
func (p *process) send(ctx context.Context, r request, apply func() error) error {
	var result error
	if err := p.transmit(ctx, r, false, func() { result = apply() }); err != nil {
		return err
	}
	if err := p.transmit(ctx, r, true, func() {}); err != nil {
		return err
	}
	return result
}

func (p *process) transmit(ctx context.Context, r request, isReply bool, deliver func()) (err error) {
	for isFirst := true; ; isFirst = false {
		var (
			until  time.Time
			paused bool
		)
		p.step(p.name, r.text, func() {
			now := time.Now()
			if isFirst {
				if err = ctx.Err(); err == nil && !p.crashed {
					err = p.injectFault(r, isReply)
				}
			}
			switch {
			case p.crashed:
				err = errCrashed
			case err != nil:
			case now.Before(p.pausedUntil) && (isReply || p.hasLateWrites || !r.isWrite):
				until, paused = p.pausedUntil, true
			case r.server == nil && now.Before(p.partitionedUntil):
				until = p.partitionedUntil
			case r.server == nil && !isReply && now.Before(p.leaderlessUntil):
				err, p.hadFault = errNoLeader, true
			default:
				deliver()
			}
		})
		if until.IsZero() {
			return err
		} else if paused {
			time.Sleep(time.Until(until))
		} else if consulkv.Sleep(ctx, time.Until(until)); ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// injectFault may start a fault, and lets clients act while a mover is at work.
func (p *process) injectFault(r request, isReply bool) error {
	w := p.world
	odds := 8 * w.faultOdds
	if p.kind == "mover" {
		if odds = 2 * w.faultOdds; r.isWrite {
			odds /= 6
		}
		if !isReply && w.random.IntN(6) == 0 {
			w.startClient()
		}
		if !isReply && w.random.IntN(100) == 0 {
			w.backUpOrRestore()
		}
	}
	if w.faultsLeft == 0 || w.random.IntN(odds) > 0 {
		return nil
	}
	fault := pick(w, []string{"crash", "crash", "pause", "pause", "pause", "partition", "partition", "disconnect", "election", "restart"})
	length, before := w.pickDuration(time.Second, time.Minute), map[bool]string{false: "request", true: "reply"}[isReply]
	w.logf("FAULT %s of %s for %.0fs, before the %s of %s", fault, p.name, length.Seconds(), before, r.text)
	w.faultsLeft, p.hadFault = w.faultsLeft-1, true
	w.counts[fault]++
	w.counts[p.kind+" "+fault]++
	switch fault {
	case "crash":
		p.crashed = true
		p.cancel()
	case "pause":
		p.pausedUntil = time.Now().Add(length)
	case "partition":
		p.partitionedUntil = time.Now().Add(length)
	case "election":
		w.leaderlessUntil = time.Now().Add(length / 4)
		w.consul.ExtendSessions(length / 4)
	case "restart":
		pick(w, w.servers).Restart()
	case "disconnect":
		if r.server != nil {
			return memstore.ErrDisconnected
		}
		return errNoReply
	}
	return nil
}

// An agent is a process's link to Consul.
type agent struct{ *process }

// describe omits the random names of packs.
func describe(ops api.TxnOps) string {
	var text strings.Builder
	for _, op := range ops[max(0, len(ops)-2):] {
		key := strings.TrimPrefix(op.KV.Key, prefix)
		if strings.HasPrefix(key, "packs/") {
			key = "packs" + key[strings.LastIndexByte(key, '/'):]
		} else if strings.HasPrefix(key, "proxies/") {
			key = "proxies/"
		}
		text.WriteString(" " + string(op.KV.Verb) + " " + key)
	}
	return text.String()
}

func (a agent) Transact(ctx context.Context, ops api.TxnOps) (response *api.TxnResponse, err error) {
	text := "consul" + describe(ops)
	err = a.send(ctx, request{text: text, isWrite: ops[len(ops)-1].KV.Verb == api.KVDeleteTree}, func() (err error) {
		if response, err = a.consul.Transact(ctx, ops); err != nil || len(response.Errors) > 0 {
			a.logf("%s: %s: refused", a.name, text)
			return err
		}
		for _, op := range ops {
			a.observeWrite(op.KV)
		}
		if a.withTrace && !strings.Contains(text, "get-tree") {
			a.logf("%s: %s", a.name, text)
		}
		return nil
	})
	return response, err
}

// observeWrite follows reservations and switches.
func (a agent) observeWrite(op *api.KVTxnOp) {
	key := strings.TrimPrefix(op.Key, prefix)
	if op.Verb == api.KVLock && strings.HasPrefix(key, "moves/") {
		a.reservations[strings.Split(string(op.Value), `"`)[3]] = op.Session
	}
	if op.Verb != api.KVCAS || !strings.HasPrefix(key, "routes/") {
		return
	}
	for _, u := range a.users {
		for _, s := range a.servers {
			if key == "routes/"+u.inbox.String() && string(op.Value) == s.Name {
				a.recordSwitch(u, s)
			}
		}
	}
}

func (a agent) ListKeys(ctx context.Context, prefix, separator string, index uint64) (keys []string, meta *api.QueryMeta, err error) {
	if keys, meta, err = a.consul.ListKeys(ctx, prefix, separator, index); err == nil {
		err = a.transmit(ctx, request{text: "consul keys " + prefix}, false, func() {})
	}
	return keys, meta, err
}

func (a agent) ListInstances(ctx context.Context, service string, passing bool, index uint64) ([]*api.ServiceEntry, *api.QueryMeta, error) {
	return a.consul.ListInstances(ctx, service, passing, index)
}

func (a agent) CreateSession(ctx context.Context, entry *api.SessionEntry) (id string, err error) {
	err = a.send(ctx, request{text: "consul create " + entry.Name}, func() (err error) { id, err = a.consul.CreateSession(ctx, entry); return err })
	return id, err
}

func (a agent) RenewSession(ctx context.Context, id string) (alive bool, err error) {
	err = a.send(ctx, request{text: "consul renew " + id}, func() (err error) { alive, err = a.consul.RenewSession(ctx, id); return err })
	return alive, err
}

func (a agent) DestroySession(ctx context.Context, id string) error {
	return a.send(ctx, request{text: "consul destroy " + id}, func() error { return a.consul.DestroySession(ctx, id) })
}

func (a agent) ReadOwnToken(ctx context.Context) error { return a.consul.ReadOwnToken(ctx) }
