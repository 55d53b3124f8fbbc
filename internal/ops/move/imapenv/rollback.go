package imapenv

import (
	"context"
	"fmt"
	"io"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing/moved"
)

func (e environment) Audit(ctx context.Context, a *audit.Audit) (*audit.Report, error) {
	a.Config = e.config
	a.FindRollback = func(ctx context.Context, record *moved.Move, records []*moved.Move, user string) ([]audit.Unreachable, error) {
		scope, err := move.NewScope(a.Table, record.Root, record.Destination)
		if err != nil || !scope.HasArrived() || scope.Destination.Master == "" {
			return nil, nil //nolint:nilerr // The destination no longer serves the subtree, or its own audit reports that it cannot be searched.
		}
		options := &move.Options{Backend: record.Destination, DryRun: true, SourceUser: user, DestinationUser: user, Passwords: a.Passwords}
		job := move.NewJob(options, scope, move.OriginOf(record), move.NewReport(io.Discard))
		checkpoints, err := (&journal.Sweep{KV: e.store.KV(), Record: record, Destination: record.Destination}).Load(ctx, record.Root, records)
		if err != nil {
			return nil, err
		}
		job.Record = record
		job.Load(checkpoints)
		return e.findRollback(ctx, job)
	}
	return a.Run(ctx)
}

// findRollback surveys a sweep. It returns the mailboxes whose messages the destination has lost in a rollback.
func (e environment) findRollback(ctx context.Context, job *move.Job) (found []audit.Unreachable, err error) {
	a, err := e.connect(ctx, job)
	if err != nil {
		return nil, err
	}
	defer a.Close()
	if err := a.mountDestination(ctx); err != nil {
		return nil, err
	}
	if err := job.Syncer.Survey(ctx, mailsync.Sweep); err != nil {
		return nil, err
	}
	results := job.Syncer.Results()
	for _, name := range namespace.ParentsFirst(results) {
		if missing := results[name].Missing; len(missing) > 0 {
			reason := fmt.Sprintf("%s has been rolled back (%s), and lacks UID %s; to restore them, run: imapproxy move %s %[1]s",
				job.Backend, job.Syncer.Rollback, missing, shell.Quote(job.Scope.Root.String()))
			found = append(found, audit.Unreachable{Name: name.String(), Backend: job.Record.Source, Messages: int64(missing.Len()), Reason: reason, Mailbox: name})
		}
	}
	return found, nil
}
