package imapenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// Repair copies the mail of an unreachable mailbox to where its route leads. c.Store is nil without Consul.
//
// A stale copy is swept, and its move's record says what has been copied. Any other
// mailbox has no record, so each original is expunged once its copy has been read back.
func Repair(ctx context.Context, c *move.Cluster, table *routing.Table, u audit.Unreachable, log io.Writer) error {
	if table.GetCopyRole(u.Mailbox, u.Backend) == routing.CopyStandby {
		return fmt.Errorf("it is the second copy of a pair; imapproxy replicate repair %s merges it", u.Mailbox.Root())
	}
	// The finding of a rollback names no move, but its mailbox is a stale copy too.
	if u.Move == nil && c.Store != nil && !u.Mailbox.IsOutbox() {
		records, err := moved.In(ctx, c.Store.KV(), u.Mailbox)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(records, func(r *moved.Move) bool { return r.Covers(u.Mailbox) && r.HasLeft(u.Backend) }); i >= 0 {
			u.Move = records[i]
		}
	}
	name, user := u.Mailbox, ""
	if u.Move != nil {
		name = u.Move.ShownName(name)
	} else if destination, isOutbox := name.FromOutbox(); isOutbox {
		name, user = destination, u.Mailbox.Owner()
	}
	if user == "" && name.Owner() == "" {
		user = u.SeenBy
	}
	match := table.Lookup(name)
	if home := table.Lookup(name.Root()).Route; match.Route == nil || match.Route.Err != nil || name.Owner() != "" && (home == nil || home.Err != nil) {
		return errors.New("it or its owner has no usable route")
	}
	backends := match.Route.Candidates(name)
	o := &move.Options{Name: name.String(), Backend: backends[0].Name, SourceUser: user, DestinationUser: user, Out: io.Discard, Log: log}
	switch {
	case name == u.Mailbox && match.Route.Mount == "" && audit.StorageOf(table).Leads(match.Route, u.Backend):
		return errors.New("its route already leads to that backend")
	case u.Move != nil:
		o.From, o.SweepOnly, o.ConfirmTimeout, o.MaxHold = u.Backend, true, time.Second, time.Second // A sweep takes no hold.
		_, err := c.Move(ctx, o)
		return err
	}
	origin := &journal.Origin{Backends: []string{u.Backend}}
	if name != u.Mailbox {
		origin.MountedAt, origin.Mount, origin.Canonical = name.String(), u.Mailbox.String(), true
	}
	job := move.NewJob(o, &move.Scope{Table: table, Root: name, Match: match, Destination: backends[0]}, origin, move.NewReport(log))
	defer job.Report.ClearBar()
	job.OnlyRoot = true
	job.Load(nil)
	if c.Store != nil {
		if state, err := c.Store.ReadMoveState(ctx, name, u.Backend); err != nil {
			return err
		} else if state.HasCheckpoints && !u.Mailbox.IsOutbox() {
			return fmt.Errorf("a move to %s is unfinished, and this may be its copy; run that move again", u.Backend)
		}
		reservation, err := c.Store.Reserve(ctx, name)
		if err != nil {
			return err
		}
		defer reservation.Release(ctx)
		job.Syncer.Fence = reservation.AwaitValid
		// A move may have ended since the audit read the table.
		if route := reservation.Table.Lookup(name).Route; route == nil || route.Spec.String() != match.Route.Spec.String() {
			return move.ErrElsewhere
		}
	}
	a, err := environment{config: c.Config, store: c.Store}.connect(ctx, job)
	if err != nil {
		return err
	}
	defer a.Close()
	return a.drainSource(ctx)
}

// drainSource sweeps the job's one mailbox, and expunges from the source each message that has a verified copy.
func (a *imapAccounts) drainSource(ctx context.Context) error {
	name, match := a.Scope.Root, a.Scope.Match
	err := a.runSteps(ctx, func(ctx context.Context) error {
		if match.Route.Mount != "" {
			if err := a.destination.Mount(match.Root, match.Route.Mount); err != nil {
				return err
			}
		}
		_, err := a.source.List(ctx)
		return err
	}, a.listDestination, func(context.Context) error { return a.checkDistinctStorage() })
	if err != nil {
		return err
	}
	a.role = mailsync.Sweep
	if err := a.Syncer.Pass(ctx, mailsync.Sweep); err != nil {
		return err
	}
	return mailstore.ExpungeCopied(ctx, a.source, a.destination, name, a.Syncer.Results()[name].Pairs)
}
