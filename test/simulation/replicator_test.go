package simulation

import (
	"context"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A replicator is a process that runs replicate, failover or failback.
type replicator struct {
	*process
	pair *pairWorld
	*replicate.Service
}

func (w *pairWorld) newReplicator() *replicator {
	r := &replicator{process: w.newProcess("replicator", "mover"), pair: w}
	r.Service = replicate.NewService(replicate.Options{
		Store: r.openStore(""), Send: w.newSender(r.process),
		NewEnvironment: func(fence func() error) replicate.Environment { return pairEnvironment{r, fence} },
		Listen: func(handle replica.Handler) (routing.Replicator, func(), error) {
			w.listeners.Store(r.name, listener{r.process, handle})
			return routing.Replicator{ID: r.name, Host: r.name}, func() { w.listeners.Delete(r.name) }, nil
		},
	})
	return r
}

type listener struct {
	*process
	handle replica.Handler
}

// newSender returns the network from one process to the replicators.
func (w *pairWorld) newSender(from *process) replica.Sender {
	return func(ctx context.Context, to *routing.Replicator, r replica.Request) (replica.Reply, error) {
		found, _ := w.listeners.Load(to.ID)
		l, isListening := found.(listener)
		if !isListening {
			return replica.Reply{}, errNoReply
		}
		replies, message := make(chan *replica.Reply, 1), request{text: string(r.Kind) + " from " + from.name, server: w.servers[0]}
		w.handlers.Go(func() {
			var reply *replica.Reply
			if from.transmit(ctx, message, false, func() {}) == nil && l.transmit(ctx, message, true, func() {}) == nil {
				if reply = new(l.handle(ctx, r)); l.transmit(ctx, message, true, func() {}) != nil {
					reply = nil
				}
			}
			replies <- reply
		})
		select {
		case reply := <-replies:
			if reply != nil {
				return *reply, nil
			}
		case <-ctx.Done():
		}
		return replica.Reply{}, errNoReply
	}
}

type pairEnvironment struct {
	*replicator
	fence func() error
}

func (e pairEnvironment) ask(ctx context.Context, backend, verb string, isWrite bool, apply func(*memstore.Server) error) error {
	server := e.pair.getServer(backend)
	return e.send(ctx, request{backend + " " + verb, server, isWrite}, func() error {
		if e.pair.isDead[server] {
			return memstore.ErrDisconnected
		}
		return apply(server)
	})
}

func (e pairEnvironment) Close() {}

func (e pairEnvironment) Probe(ctx context.Context, _ *routing.Table, b *routing.Backend) error {
	return e.ask(ctx, b.Name, "probe", false, func(*memstore.Server) error { return nil })
}

func (e pairEnvironment) ListUsers(context.Context, *routing.Table, *routing.Backend) ([]string, error) {
	return nil, nil // Every user has a route.
}

func (e pairEnvironment) HoldsMail(ctx context.Context, table *routing.Table, b *routing.Backend, _ string) (bool, error) {
	err := e.Probe(ctx, table, b)
	return err == nil, err
}

func (e pairEnvironment) EnsureAccount(context.Context, *routing.Table, *routing.Backend, *routing.Backend, string) error {
	return nil
}

func (e pairEnvironment) ReadFingerprint(ctx context.Context, _ *routing.Table, b *routing.Backend, user string) (fingerprint string, err error) {
	err = e.ask(ctx, b.Name, "fingerprint", false, func(s *memstore.Server) error {
		for _, name := range namespace.ParentsFirst(s.Mailboxes) {
			if m := s.Mailboxes[name]; name.Owner() == user {
				fingerprint += fmt.Sprintln(name, m.Validity, m.Next, m.ModSeq)
			}
		}
		return nil
	})
	return fingerprint, err
}

func (e pairEnvironment) NewAccounts(job *move.Job) (replicate.Accounts, error) {
	a := &pairAccounts{e, job.Scope.Root, map[string]*memstore.Session{}}
	for _, backend := range []string{job.Origin.Backends[0], job.Backend} {
		a.sessions[backend] = &memstore.Session{Server: e.pair.getServer(backend), Covers: job.Covers, Gate: func(ctx context.Context, r *memstore.Request, apply func() error) error {
			return e.ask(ctx, backend, r.Verb+" "+r.Mailbox.String(), r.IsWrite, func(s *memstore.Server) error {
				err := apply()
				if r.IsWrite {
					e.counts[r.Verb]++
					e.logf("%s: %s %s %s %q: %v; now %s", e.name, backend, r.Verb, r.Mailbox, r.Bodies, err, formatMailbox(s.Mailboxes[r.Mailbox]))
				}
				return err
			})
		}}
	}
	s, source, destination := job.Syncer, a.sessions[job.Origin.Backends[0]], a.sessions[job.Backend]
	s.Source, s.Destination, s.Policy.BatchMessages, s.RunID = source, destination, 3, e.name
	s.Transfer = func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
		return destination.CopyFrom(ctx, source, b)
	}
	return a, nil
}

// pairAccounts implements [replicate.Accounts] for users who have only mailboxes and messages.
type pairAccounts struct {
	pairEnvironment
	root     namespace.Name
	sessions map[string]*memstore.Session
}

func (a *pairAccounts) Open(ctx context.Context, backend string) error {
	if a.sessions[backend].IsUsable() {
		return nil
	}
	_, err := a.sessions[backend].Connect(ctx)
	return err
}

func (a *pairAccounts) ReadState(ctx context.Context, backend string) (state []byte, err error) {
	err = a.ask(ctx, backend, "read state", false, func(s *memstore.Server) error {
		if m := s.Mailboxes[namespace.StandbyState(a.root, "a")]; m != nil {
			state = []byte(m.Messages[0].Body)
		}
		return nil
	})
	return state, err
}

func (a *pairAccounts) WriteState(ctx context.Context, backend string, state []byte) error {
	if err := a.fence(); err != nil {
		return err
	}
	return a.ask(ctx, backend, "write state", true, func(s *memstore.Server) error {
		a.logf("%s: state %s", a.name, state)
		s.Create(namespace.StandbyState(a.root, "a")).Messages = []memstore.Message{{Body: string(state)}}
		return nil
	})
}

func (a *pairAccounts) CheckDestination(context.Context) error { return nil }
func (a *pairAccounts) Close(context.Context)                  {}

func (a *pairAccounts) CopyAttributes(context.Context, bool) (replicate.Summary, error) {
	return replicate.Summary{}, nil
}
