package simulation

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/migrate"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A command is imapproxy move or, if from is set, imapproxy migrate.
type command struct {
	user      *user
	from, to  *memstore.Server
	batchSize int
	// giveUp makes the operator abandon the command after a failure. twoWorkers runs it on both hosts at once.
	giveUp, twoWorkers bool
}

func (w *world) pickCommand() command {
	c := command{user: pick(w, w.users), batchSize: 1 + w.random.IntN(6), giveUp: w.random.IntN(5) == 0, twoWorkers: w.random.IntN(8) == 0}
	c.to = pick(w, slices.DeleteFunc(slices.Clone(w.servers), func(s *memstore.Server) bool { return s == c.user.live }))
	if w.random.IntN(5) == 0 {
		c.from = c.user.live
	}
	return c
}

// runUntilDone does what an operator would: if a command fails or hangs, run it again, often on the other host.
func (w *world) runUntilDone(c command) bool {
	var file *journal.File
	for attempt := range 30 {
		results := make(chan error, 2)
		w.step("operator", "start", func() {
			if file == nil || w.random.IntN(2) == 0 {
				file = new(journal.File)
			}
			if w.startMover(c, file, results); c.twoWorkers && attempt == 0 {
				w.startMover(c, new(journal.File), results)
			}
		})
		select {
		case err := <-results:
			if err == nil {
				return true
			}
			if c.twoWorkers && attempt == 0 {
				file = nil
			}
			if attempt > 0 {
				time.Sleep(15 * time.Second)
			}
		case <-time.After(25 * time.Second):
			file = nil // The process still has the file locked.
		}
		if c.giveUp {
			break
		}
	}
	return false
}

func (w *world) startMover(c command, file *journal.File, results chan<- error) {
	p := w.newProcess("mover", "mover")
	cluster := &move.Cluster{Config: new(config.Config), Store: p.openStore(""), Environment: &environment{p, c, file}}
	var out strings.Builder
	options := move.Options{Name: c.user.inbox.String(), Backend: c.to.Name, ConfirmTimeout: 10 * time.Second, MaxHold: time.Minute, Out: &out, Log: io.Discard}
	verb, users, began := "move", []*user{c.user}, time.Now()
	if c.from != nil {
		verb, users = "migrate", w.users
	}
	w.logf("%s: %s %s to %s", p.name, verb, c.user.inbox, c.to.Name)
	before := map[*user]int{}
	for _, u := range users {
		before[u] = len(u.history)
	}
	w.tasks.Go(func() {
		var err error
		if c.from != nil {
			err = migrate.RunIn(p.ctx, cluster, &migrate.Options{From: c.from.Name, To: []string{c.to.Name}, Parallel: 2, Move: options})
		} else {
			_, err = cluster.Move(p.ctx, &options)
		}
		w.step(p.name, "exit", func() {
			if p.crashed {
				err = errCrashed
			}
			w.counts[verb+map[bool]string{true: " ok", false: " failed"}[err == nil]]++
			if w.logf("%s: exit: %v", p.name, err == nil); err != nil {
				if p.hadFault = true; *seedCount == 1 {
					w.logf("%s: %v", p.name, err)
				}
				return
			}
			for _, u := range users {
				w.checkSuccess(u, c, u.listHomesSince(before[u]), began, out.String())
			}
		})
		p.cancel()
		results <- err
	})
}

// An environment implements [move.Environment] for one process.
type environment struct {
	*process
	command command
	file    *journal.File
}

func (e *environment) OpenJournal(string, *move.Scope) (*journal.File, error) {
	if e.command.from != nil {
		return new(journal.File), nil // Several moves run at once.
	}
	return e.file, nil
}

// Audit finds nothing, so only the last sweep brings over what has been delivered directly.
func (e *environment) Audit(context.Context, *audit.Audit) (*audit.Report, error) {
	return &audit.Report{Backends: []*audit.Backend{{UsersFrom: audit.FromControl}}}, nil
}

func (e *environment) Connect(ctx context.Context, job *move.Job) (move.Accounts, error) {
	e.mu.Lock()
	u := e.users[slices.IndexFunc(e.users, func(u *user) bool { return u.inbox == job.Scope.Root })]
	reservation := e.reservations[u.inbox.String()]
	e.mu.Unlock()
	var source *memstore.Session
	open := func(name string) *memstore.Session {
		server := e.servers[slices.IndexFunc(e.servers, func(s *memstore.Server) bool { return s.Name == name })]
		return &memstore.Session{Server: server, Covers: job.Covers, Gate: func(ctx context.Context, r *memstore.Request, apply func() error) error {
			return e.sendToServer(ctx, u, reservation, source, r, apply)
		}}
	}
	source, destination := open(job.Origin.Backends[0]), open(job.Backend)
	s := job.Syncer
	s.Source, s.Destination, s.Policy.BatchMessages, s.RunID = source, destination, e.command.batchSize, reservation
	s.Transfer = func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
		return destination.CopyFrom(ctx, source, b)
	}
	return accounts{s}, nil
}

func (p *process) sendToServer(ctx context.Context, u *user, reservation string, source *memstore.Session, r *memstore.Request, apply func() error) error {
	text := r.Server.Name + " " + r.Verb + " " + strings.ReplaceAll(r.Mailbox.Key(), namespace.Separator, "/")
	wasFenced := r.IsWrite && !p.consul.HasSession(reservation)
	return p.send(ctx, request{text, r.Server, r.IsWrite}, func() error {
		err := apply()
		if !r.IsWrite {
			return err
		}
		isLate := !p.consul.HasSession(reservation)
		if p.withTrace {
			p.logf("%s: %s %s %s %q: %v; now %s", p.name, r.Server.Name, r.Verb, r.Mailbox, r.Bodies, err, formatMailbox(r.Server.Mailboxes[r.Mailbox]))
		}
		if p.counts[r.Verb]++; wasFenced {
			p.failf("%s has begun a write after its reservation had ended", p.name)
		} else if isLate {
			p.counts["late write"]++
		}
		if err == nil {
			p.recordWrite(u, r, isLate, source.IsStale())
		}
		return err
	})
}

func formatMailbox(m *memstore.Mailbox) string {
	if m == nil {
		return "absent"
	}
	text := fmt.Sprintf("validity=%d next=%d modseq=%d", m.Validity%1000, m.Next, m.ModSeq)
	for _, message := range m.Messages {
		text += fmt.Sprintf(" %d:%.5s%s", message.UID, message.Body, message.Flags)
	}
	return text
}

// accounts implements [move.Accounts] for users who have only mailboxes and messages.
type accounts struct{ *mailsync.Syncer }

func (accounts) Preflight(context.Context) (mailstore.Usage, error) { return mailstore.Usage{}, nil }
func (accounts) BeforeHold(context.Context) error                   { return nil }
func (accounts) Describe() move.Description                         { return move.Description{} }
func (accounts) Explain(_ context.Context, err error) error         { return err }
func (accounts) Close()                                             {}
