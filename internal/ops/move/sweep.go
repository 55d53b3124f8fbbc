package move

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// sweepInterval is the pause between two sweeps.
const sweepInterval = time.Second

// sweepAgain is all that is left of a move whose route has been switched. It
// sweeps every backend that the subtree is known to have left.
func (m *mover) sweepAgain(ctx context.Context) error {
	if fmt.Fprintf(m.Out, "%s is already on %s.\n", m.scope.Root, m.Backend); m.DryRun {
		return nil
	}
	if err := m.forgetStaleCopies(ctx); err != nil {
		return err
	}
	var failures []error
	if legacy := m.file.Legacy; legacy != nil {
		failures = append(failures, m.sweepFrom(ctx, legacy.Origin, nil))
	}
	for _, record := range m.records {
		if record.IsInOtherDomain(m.scope.Root) && record.Covers(record.ShownName(m.scope.Root)) {
			fmt.Fprintf(m.Out, "It has moved as %s, which is the name under which to sweep it.\n", record.Root)
			failures = append(failures, nil)
		} else if record.Covers(m.scope.Root) && record.Source != m.Backend {
			failures = append(failures, m.sweepFrom(ctx, OriginOf(record), record))
		}
	}
	if failures == nil {
		return m.checkNothingLeft(ctx)
	}
	return errors.Join(failures...)
}

// checkSwitched returns nil if a move has taken the subtree from [Options.From]. A route that was
// changed in another way will not do: a sweep only adds, and cannot replace the final pass.
func (m *mover) checkSwitched(ctx context.Context) error {
	table, root := m.scope.Table, m.scope.Root
	switch {
	case !m.scope.HasArrived() && slices.Contains(m.scope.Match.Route.Spec.Names(), m.From):
		return ErrUnswitched
	case slices.ContainsFunc(m.records, func(r *moved.Move) bool { return r.Covers(root) && r.HasLeft(m.From) }):
		return nil
	case table.Backend(m.From) == nil:
		return fmt.Errorf("%s is no longer a backend", m.From)
	}
	report, err := m.cluster.Audit(ctx, &audit.Audit{Table: table, Moves: m.records, Key: routing.KeyOf(root), Backends: []*routing.Backend{table.Backend(m.From)}})
	switch {
	case err != nil:
		return err
	case len(report.Unreachable) == 0 && len(report.Backends[0].Failures) == 0 && root.Owner() != "":
		return ErrElsewhere
	}
	return fmt.Errorf("it has never moved, but its route no longer leads to %s; run %s, and migrate again",
		m.From, shell.Imapproxy(m.Config, "route", "set", root.String(), m.From))
}

// OriginOf returns where the stale copy of a finished move is.
func OriginOf(record *moved.Move) *journal.Origin {
	o := &journal.Origin{Backends: append([]string{record.Source}, record.Replicas...)}
	for shown, stored := range record.Mounts {
		o.MountedAt, o.Mount, o.Canonical = shown, stored, true
	}
	return o
}

// sweepFrom connects to a source and sweeps it. Without a record, it makes one from the legacy journal.
func (m *mover) sweepFrom(ctx context.Context, origin *journal.Origin, record *moved.Move) error {
	if !slices.ContainsFunc(origin.Backends, func(name string) bool { return m.scope.Table.Backend(name) != nil }) {
		m.report.Warnf("%s was not swept, since it is no longer a backend", strings.Join(origin.Backends, ", "))
		return nil
	}
	job := m.newJob(origin)
	accounts, err := m.cluster.Connect(ctx, job)
	if errors.Is(err, ErrNoUser) {
		fmt.Fprintf(m.Out, "Nothing is left to sweep: %v.\n", err)
		return nil
	} else if err != nil {
		return err
	}
	defer accounts.Close()
	if record == nil {
		record = newRecord(job, accounts.Describe(), m.file.Legacy.SweepCheckpoints())
		if err := moved.Record(ctx, m.store.KV(), record); err != nil {
			return err
		}
		if err := m.file.DiscardLegacy(); err != nil {
			return err
		}
	}
	log := &journal.Sweep{KV: m.store.KV(), Record: record, Destination: m.Backend}
	checkpoints, err := log.Load(ctx, m.scope.Root, m.records)
	if err == nil {
		err = log.SaveRecord(ctx, checkpoints)
	}
	if err != nil {
		return err
	}
	job.Record, job.Syncer.Journal = record, log.Save
	job.Load(checkpoints)
	return m.sweep(ctx, job, accounts)
}

// sweep copies what has been delivered to the source since the last pass.
func (m *mover) sweep(ctx context.Context, job *Job, accounts Accounts) error {
	before := job.Syncer.Copied
	if err := m.sweepRepeatedly(ctx, job, accounts); err != nil {
		return fmt.Errorf("the route is switched, but the sweep failed: %w\nRun the same command again to sweep", err)
	}
	m.report.ClearBar()
	fmt.Fprintf(m.Out, "Late arrivals swept from %s: %d.\n", job.Syncer.Source.Backend(), job.Syncer.Copied-before)
	return checkMovedOn(ctx, job)
}

func (m *mover) sweepRepeatedly(ctx context.Context, job *Job, accounts Accounts) (err error) {
	if job.Scope, err = m.loadScope(ctx); err != nil {
		return err
	}
	if job.Scope.Table.GetCopyRole(job.Scope.Root, job.Syncer.Source.Backend()) == routing.CopyStandby {
		return nil // The replicator merges what arrives there.
	}
	m.report.printf("Sweeping %s for late arrivals.", job.Syncer.Source.Backend())
	for end := time.Now().Add(m.SweepFor); ; consulkv.Sleep(ctx, min(sweepInterval, time.Until(end))) {
		isLast := !time.Now().Before(end)
		if err := runPass(ctx, accounts, mailsync.Sweep); err != nil || isLast {
			return err
		}
	}
}

// checkMovedOn fails if there is new mail on the source in a mailbox that has since moved to a third backend.
func checkMovedOn(ctx context.Context, job *Job) error {
	if job.Record.Root == job.Scope.Root && len(job.Scope.Table.Beneath(job.Scope.Root)) == 0 {
		return nil
	}
	source := job.Syncer.Source
	job.selectsMovedOn = true
	names, err := source.List(ctx)
	left := []error{err}
	for _, name := range namespace.ParentsFirst(names) {
		now, err := source.ReadStatus(ctx, name)
		if err != nil {
			return fmt.Errorf("%s on %s: %w", name, source.Backend(), err)
		}
		if match := job.Scope.Table.Lookup(name); now.Messages > 0 && !job.Record.AccountsFor(name, now.Validity, now.Next) {
			left = append(left, fmt.Errorf("%s has mail on %s that was not swept, since it has moved on; run: imapproxy move %s %s",
				name, source.Backend(), shell.Quote(match.Root.String()), strings.Join(match.Route.Spec.Names(), " ")))
		}
	}
	return errors.Join(left...)
}

// checkNothingLeft replaces a sweep where no source is on record. Without a
// record, late mail cannot be distinguished from mail that the user has deleted since.
func (m *mover) checkNothingLeft(ctx context.Context) error {
	m.report.Warnf("no source was swept, since neither Consul nor %s records a move", m.file.Path)
	report, err := m.cluster.Audit(ctx, &audit.Audit{Table: m.scope.Table, Key: routing.KeyOf(m.scope.Root)})
	if err != nil {
		return err
	}
	for _, b := range report.Backends {
		for _, failure := range b.Failures {
			m.report.Warnf("cannot look for mail on %s: %s", b.Name, failure)
		}
	}
	var left []string
	for _, u := range report.Unreachable {
		left = append(left, fmt.Sprintf("%s on %s (messages: %d)", u.Name, u.Backend, u.Messages))
	}
	if left == nil {
		return nil
	}
	return fmt.Errorf("no client can reach the mail in %s\nIf a move has left it, name that move's file with --journal. If it was never moved, route it back, and move it",
		strings.Join(left[:min(len(left), maxWarnings)], ", "))
}
