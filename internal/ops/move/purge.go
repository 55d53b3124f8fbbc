package move

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A purge deletes the stale copy that record describes.
type purge struct {
	*mover
	record *moved.Move
	// deletedCount numbers the scratch names of deleted mailboxes.
	deletedCount int
	// beforeSweep is record.Mailboxes as it was before the purge's own sweep.
	beforeSweep map[string]moved.Mailbox
}

// Purge sweeps the stale copy of record, deletes each message that has been copied, and returns how much it has deleted.
// It uses the options DryRun, AcceptLoss, SourceUser, DestinationUser, Out and Log. A dry run returns the size of the copy.
// The record stays, so that mail which reaches the source later can still be swept.
func (c *Cluster) Purge(ctx context.Context, record *moved.Move, options Options) (deleted mailstore.Usage, err error) {
	p := &purge{mover: &mover{Options: &options, cluster: c, store: c.Store, file: new(journal.File), report: NewReport(options.Log)}, record: record}
	defer p.report.ClearBar()
	if err := p.loadState(ctx); err != nil {
		return deleted, err
	} else if p.DryRun {
		return p.deleteCopy(ctx)
	}
	if p.reservation, err = p.store.Reserve(ctx, record.Root); err != nil {
		return deleted, err
	}
	defer p.reservation.Release(ctx)
	p.store = p.reservation.Store()
	err = runUntil(ctx, p.reservation.Expired(), consulkv.ErrLeaseExpired, func(ctx context.Context) (err error) {
		if err = p.loadState(ctx); err == nil {
			deleted, err = p.deleteCopy(ctx)
		}
		return err
	})
	return deleted, err
}

// loadState reads the table and the records again, and fails unless they say that the copy is stale.
func (p *purge) loadState(ctx context.Context) error {
	root, source := p.record.Root, p.record.Source
	table, err := LoadTable(ctx, p.store, routing.KeyOf(root))
	if err != nil {
		return err
	}
	route := table.Lookup(root).Route
	if b := table.Backend(source); b == nil || b.Address == "" {
		return fmt.Errorf("%s is no longer a backend with an address", source)
	} else if route == nil || route.Err != nil {
		return fmt.Errorf("%s has no usable route", root)
	}
	p.Name, p.Backend = root.String(), route.Backends[0].Name
	if p.scope, err = NewScope(table, root, p.Backend); err != nil {
		return err
	}
	state, err := p.store.ReadMoveState(ctx, root, source)
	if err != nil {
		return err
	}
	p.records = state.Finished
	index := slices.IndexFunc(p.records, func(r *moved.Move) bool {
		return r.Root == root && r.Source == source && r.Switched.Equal(p.record.Switched)
	})
	if index < 0 {
		return errors.New("another move has replaced its record")
	}
	p.record = p.records[index]
	unaccepted := slices.DeleteFunc(slices.Clone(p.record.SourceOnly), func(kind string) bool { return slices.Contains(p.AcceptLoss, LossKind(kind)) })
	switch {
	case state.HasCheckpoints:
		return fmt.Errorf("a move back to %s is unfinished", source)
	case !p.scope.HasArrived():
		return fmt.Errorf("its route names %s, and the copy can be compared only with a single backend", strings.Join(route.Spec.Names(), ", "))
	case len(unaccepted) > 0:
		return fmt.Errorf("the move has left data only there; to delete that too, add --accept-loss %s", strings.Join(p.record.SourceOnly, ","))
	}
	return p.checkUnused(root)
}

// checkUnused fails if a route or a standby uses the source's storage for name.
func (p *purge) checkUnused(name namespace.Name) error {
	table, names := p.scope.Table, []namespace.Name{name}
	for _, domain := range p.record.OtherDomains {
		names = append(names, name.InDomain(domain))
	}
	storage := audit.StorageOf(table)
	for _, b := range table.Backends() {
		for _, name := range names {
			if role := table.GetCopyRole(name, b.Name); role != routing.CopyStale && (p.record.HasLeft(b.Name) || storage.Same(b.Name, p.record.Source)) {
				return fmt.Errorf("%s has the %s copy of %s in that storage", b.Name, role, name)
			}
		}
	}
	return nil
}

func (p *purge) deleteCopy(ctx context.Context) (deleted mailstore.Usage, err error) {
	job := p.newJob(OriginOf(p.record))
	job.Record = p.record
	accounts, err := p.cluster.Connect(ctx, job)
	if errors.Is(err, ErrNoUser) { // That may be so on either side.
		if report, auditErr := p.auditSource(ctx); auditErr == nil && report.Backends[0].Mailboxes == 0 {
			return deleted, nil
		}
	}
	if err != nil {
		return deleted, err
	}
	defer accounts.Close()
	source := job.Syncer.Source
	for _, store := range []mailsync.Store{source, job.Syncer.Destination} {
		if _, err := store.Connect(ctx); err != nil {
			return deleted, err
		}
	}
	if err := p.checkStorageDiffers(ctx, job.Syncer); err != nil {
		return deleted, err
	}
	if err := p.checkLiveCopy(ctx, job.Syncer.Destination); err != nil {
		return deleted, err
	}
	if !p.DryRun {
		if err := p.sweepOnce(ctx, job, accounts); err != nil {
			return deleted, fmt.Errorf("sweep: %w", err)
		}
	}
	names, before, err := listWithUsage(ctx, source)
	if err != nil || p.DryRun {
		return before, err
	}
	var (
		failures []error
		kept     []namespace.Name
	)
	for _, name := range slices.Backward(names) {
		if err := p.deleteMailbox(ctx, job.Syncer, name, slices.ContainsFunc(kept, name.Contains)); err != nil {
			failures, kept = append(failures, fmt.Errorf("%s: %w", name, err)), append(kept, name)
		}
	}
	_, after, err := listWithUsage(ctx, source)
	if err != nil {
		return deleted, errors.Join(append(failures, err)...)
	}
	deleted = mailstore.Usage{Mailboxes: before.Mailboxes - after.Mailboxes, Messages: before.Messages - after.Messages, Bytes: before.Bytes - after.Bytes}
	if failures != nil {
		return deleted, errors.Join(failures...)
	}
	p.record.Purged, p.record.SourceOnly = time.Now().UTC(), nil
	return deleted, moved.Record(ctx, p.store.KV(), p.record)
}

// A usageReader is a store that can measure the mailboxes that it has just listed.
type usageReader interface {
	ReadUsage() (mailstore.Usage, error)
}

// listWithUsage returns the mailboxes of store, parents first, and their size if store can report it.
func listWithUsage(ctx context.Context, store mailsync.Store) (names []namespace.Name, usage mailstore.Usage, err error) {
	listed, err := store.List(ctx)
	if account, ok := store.(usageReader); ok && err == nil {
		usage, err = account.ReadUsage()
	}
	return namespace.ParentsFirst(listed), usage, err
}

// checkStorageDiffers creates a scratch mailbox on the live side, and fails if the source has it too.
func (p *purge) checkStorageDiffers(ctx context.Context, s *mailsync.Syncer) error {
	scratch := namespace.Scratch(p.record.Root.Child(s.RunID), time.Now(), s.RunID)
	if err := s.Destination.Create(ctx, scratch); err != nil {
		return fmt.Errorf("test for shared storage: %w", err)
	}
	status, err := s.Source.ReadStatus(ctx, scratch)
	if errors.Is(err, mailsync.ErrNotFound) {
		err = nil
	} else if err == nil && status.Validity != 0 {
		err = fmt.Errorf("%s and %s serve the same storage", s.Source.Backend(), p.Backend)
	}
	return errors.Join(err, s.Destination.Delete(ctx, scratch))
}

// auditSource audits the subtree on the source. It fails unless that was searched in full.
func (p *purge) auditSource(ctx context.Context) (*audit.Report, error) {
	table := p.scope.Table
	a := &audit.Audit{Table: table, Moves: p.records, Key: routing.KeyOf(p.record.Root), Backends: []*routing.Backend{table.Backend(p.record.Source)}}
	if p.SourceUser != "" {
		a.Users = []string{p.SourceUser}
	}
	report, err := p.cluster.Audit(ctx, a)
	if err == nil && len(report.Backends[0].Failures) > 0 {
		err = errors.New(report.Backends[0].Failures[0])
	}
	return report, err
}

// checkLiveCopy fails if the live side may lack a copied message for another reason than an expunge.
func (p *purge) checkLiveCopy(ctx context.Context, live mailsync.Store) error {
	root := p.record.Root
	report, err := p.auditSource(ctx)
	if err != nil {
		return err
	}
	for _, u := range report.Unreachable {
		if u.Move == nil && p.record.Covers(u.Mailbox) { // With Move, it is late mail, which the sweep copies.
			return fmt.Errorf("%s: %s", u.Name, u.Reason)
		}
	}
	if p.record.Destination == p.Backend {
		return nil
	}
	// The subtree has moved again, and only the record of that move has the live side's counters.
	index := slices.IndexFunc(p.records, func(r *moved.Move) bool { return r.Covers(root) })
	if index < 0 || p.records[index].Destination != p.Backend {
		return fmt.Errorf("it was moved to %s, but no move has taken it to %s", p.record.Destination, p.Backend)
	}
	for text, mark := range p.records[index].Mailboxes {
		name, err := namespace.ParseName(text)
		if err != nil {
			return err
		} else if !root.Contains(name) || !p.scope.LeadsToDestination(name) || mark.CopyValidity == 0 {
			continue
		}
		switch status, err := live.ReadStatus(ctx, name); {
		case err != nil && !errors.Is(err, mailsync.ErrNotFound):
			return err
		case status.Validity != mark.CopyValidity && name == root, status.Validity == mark.CopyValidity && status.Next < mark.CopyNext:
			return fmt.Errorf("%s has been rolled back: %s has UIDVALIDITY %d and UIDNEXT %d, expected %d and at least %d",
				p.Backend, name, status.Validity, status.Next, mark.CopyValidity, mark.CopyNext)
		}
	}
	return nil
}

// sweepOnce copies late mail, and then reads the record and the table again.
func (p *purge) sweepOnce(ctx context.Context, job *Job, accounts Accounts) error {
	p.beforeSweep = maps.Clone(p.record.Mailboxes)
	log := &journal.Sweep{KV: p.store.KV(), Record: p.record, Destination: p.Backend}
	checkpoints, err := log.Load(ctx, p.record.Root, p.records)
	if err == nil {
		err = log.SaveRecord(ctx, checkpoints)
	}
	if err != nil {
		return err
	}
	job.Syncer.Journal = log.Save
	job.Load(checkpoints)
	if err := runPass(ctx, accounts, mailsync.Sweep); err != nil {
		return err
	}
	if job.Syncer.Copied > 0 {
		fmt.Fprintf(p.Out, "Late arrivals of %s swept from %s: %d.\n", p.record.Root, p.record.Source, job.Syncer.Copied)
	}
	if err := checkMovedOn(ctx, job); err != nil {
		return err
	}
	job.selectsMovedOn = false // checkMovedOn may have set it.
	return p.loadState(ctx)
}

// deleteMailbox expunges the copied messages of name. It then deletes the mailbox, unless that is an INBOX or hasChildren is set.
func (p *purge) deleteMailbox(ctx context.Context, s *mailsync.Syncer, name namespace.Name, hasChildren bool) error {
	if p.checkUnused(name) != nil {
		return nil //nolint:nilerr // A deeper route or a standby uses it, so it is not part of the stale copy.
	}
	snapshot, err := s.Source.Read(ctx, name, nil)
	if err != nil {
		return err
	}
	entry, ref := p.record.Mailboxes[name.String()], mailsync.Ref{Name: name, Validity: snapshot.Validity}
	copied := snapshot.Index.Filter(func(m mailstate.Message) bool {
		return entry.UIDValidity == snapshot.Validity && m.UID < entry.UIDNext && !entry.Skipped.Has(m.UID)
	})
	if uncopiedCount := len(snapshot.Index) - len(copied); uncopiedCount > 0 {
		return fmt.Errorf("messages that have not been copied: %d", uncopiedCount)
	}
	if err := p.retainAmbiguous(ctx, s, ref, copied); err != nil {
		return err
	}
	if err := s.Fence(ctx); err != nil {
		return err
	}
	if len(copied) > 0 {
		for i := range copied {
			copied[i].Flags = `\Deleted`
		}
		if err := s.Source.SetFlags(ctx, ref, copied); err != nil {
			return err
		}
		if err := s.Fence(ctx); err != nil {
			return err
		}
		if err := s.Source.Expunge(ctx, ref, copied.UIDs()); err != nil {
			return err
		}
	}
	if name.IsRoot() || hasChildren || p.hasOtherChildren(name) {
		return nil
	}
	return p.deleteEmptyMailbox(ctx, s, name)
}

// retainAmbiguous soft-deletes, on the live side, the messages that arrived after the switch under UIDs which the record
// counts as copied. An earlier sweep has copied them, unless the source was restored and has assigned those UIDs again.
func (p *purge) retainAmbiguous(ctx context.Context, s *mailsync.Syncer, ref mailsync.Ref, copied mailstate.Index) error {
	entry := p.beforeSweep[ref.Name.String()]
	ambiguous := copied.Filter(func(m mailstate.Message) bool {
		return entry.UIDValidity == ref.Validity && m.UID < entry.UIDNext && m.Date > p.record.Switched.Unix()
	})
	if len(ambiguous) == 0 {
		return nil
	}
	retention := namespace.Retention(p.record.Root, time.Now())
	if err := s.Destination.Create(ctx, retention); err != nil {
		return err
	}
	status, err := s.Destination.ReadStatus(ctx, retention)
	if err != nil {
		return err
	}
	if _, err := s.Transfer(ctx, mailsync.Batch{
		Append: mailsync.Append{Messages: ambiguous}, Source: ref, Destination: mailsync.Ref{Name: retention, Validity: status.Validity},
		Commit: func([]mailsync.Digest) error { return s.Fence(ctx) },
	}); err != nil {
		return err
	}
	p.report.Warnf("messages that reached %s on %s after the move are soft-deleted on %s: %d; if %[2]s was restored from a backup since, run imapproxy undelete",
		ref.Name, p.record.Source, p.Backend, len(ambiguous))
	return nil
}

// hasOtherChildren reports whether the source may have mailboxes below name that are not part of this copy.
func (p *purge) hasOtherChildren(name namespace.Name) bool {
	return len(p.record.Mounts) > 0 || len(p.scope.Table.Beneath(name)) > 0 ||
		slices.ContainsFunc(p.record.Except, func(root string) bool { return strings.HasPrefix(root, name.String()+"/") })
}

// deleteEmptyMailbox renames name first, so that no delivery can arrive between the check for messages and DELETE.
func (p *purge) deleteEmptyMailbox(ctx context.Context, s *mailsync.Syncer, name namespace.Name) error {
	if err := s.Fence(ctx); err != nil {
		return err
	}
	p.deletedCount++
	scratch := namespace.Scratch(name, time.Now(), fmt.Sprintf("%s%d", s.RunID, p.deletedCount))
	if err := s.Source.Rename(ctx, name, scratch); err != nil {
		p.report.Warnf("%s stays on %s as an empty mailbox: %v", name, s.Source.Backend(), err)
		return nil
	}
	status, err := s.Source.ReadStatus(ctx, scratch)
	if err := s.Fence(ctx); err != nil {
		return err
	}
	if err == nil && status.Messages == 0 {
		return s.Source.Delete(ctx, scratch)
	} else if err == nil {
		err = errors.New("mail has arrived during the purge")
	}
	return errors.Join(err, s.Source.Rename(ctx, scratch, name))
}
