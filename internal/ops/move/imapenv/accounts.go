package imapenv

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/move/scripts"
)

// imapAccounts implements [move.Accounts] for real servers.
type imapAccounts struct {
	*move.Job
	environment
	source, destination *mailstore.Account
	// writeGuard applies the fence to every connection.
	writeGuard func() error

	role mailsync.Role
	// acls are the source's.
	acls map[namespace.Name]transfer.ACL
	// domainUsers caches the result of listDomainUsers.
	domainUsers map[string]string
	// prepared has the destination's mailboxes for which prepareMailbox has run.
	prepared map[mailsync.Ref]bool

	scripts *scripts.Copier
	others  *otherUsers
}

func (e environment) Connect(ctx context.Context, job *move.Job) (move.Accounts, error) {
	a, err := e.connect(ctx, job)
	if err != nil {
		return nil, err
	}
	return a, nil
}

// connect logs in to the first of the origin's backends that answers.
func (e environment) connect(ctx context.Context, job *move.Job) (a *imapAccounts, err error) {
	a = e.newAccounts(job, func() error { return job.Syncer.Fence(ctx) })
	if len(job.Origin.Backends) == 0 {
		return nil, errors.New("the journal names no source")
	}
	sourceUser, sourceErr := a.chooseActor(ctx, job.Origin.Backends[0], job.SourceUser)
	destinationUser, err := a.chooseActor(ctx, job.Backend, job.DestinationUser)
	if err = cmp.Or(sourceErr, err); err != nil {
		return nil, err
	}
	if a.destination, err = a.newAccount(job.Backend, destinationUser, false); err != nil {
		return nil, err
	}
	for _, name := range job.Origin.Backends {
		if a.source, err = a.newAccount(name, sourceUser, true); err != nil {
			continue
		}
		if err = a.openSource(ctx); err != nil {
			a.Close()
			continue
		}
		a.attachStores()
		return a, nil
	}
	return nil, err
}

func (e environment) newAccounts(job *move.Job, writeGuard func() error) *imapAccounts {
	a := &imapAccounts{Job: job, environment: e, acls: map[namespace.Name]transfer.ACL{}, prepared: map[mailsync.Ref]bool{}, writeGuard: writeGuard}
	a.others = &otherUsers{imapAccounts: a}
	return a
}

// attachStores gives the syncer both accounts.
func (a *imapAccounts) attachStores() {
	s := a.Syncer
	s.Source, s.Destination, s.AfterMailbox = &flagFilter{Account: a.source, accounts: a, isAccepted: map[string]bool{}}, dottedNameStore{a.destination, a}, a.copyMailboxAttributes
	s.Transfer = func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
		if err := a.prepareMailbox(ctx, b.Destination); err != nil {
			return mailsync.Receipt{}, err
		}
		return a.destination.CopyFrom(ctx, a.source, b)
	}
	a.scripts = &scripts.Copier{Job: a.Job, Source: a.source, Destination: a.destination}
}

func (a *imapAccounts) Close() {
	for _, s := range []*mailstore.Account{a.source, a.destination} {
		s.Disconnect()
		s.Site.Close()
	}
}

// runConnected does work with both connections open, and no mailbox selected.
func (a *imapAccounts) runConnected(ctx context.Context, work func() error) error {
	for _, s := range []*mailstore.Account{a.source, a.destination} {
		if err := s.EnsureConnected(ctx); err != nil {
			return err
		}
		if err := s.Within(ctx, s.Deselect); err != nil {
			return err
		}
	}
	return a.source.Within(ctx, func() error { return a.destination.Within(ctx, work) })
}

// runSteps is runConnected for several steps, until one fails.
func (a *imapAccounts) runSteps(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := a.runConnected(ctx, func() error { return step(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

func (a *imapAccounts) listDestination(ctx context.Context) error {
	_, err := a.destination.List(ctx)
	return err
}

// sourceMailboxes returns the mailboxes that move, parents first.
func (a *imapAccounts) sourceMailboxes() []namespace.Name {
	return namespace.ParentsFirst(a.source.Listing.Mailboxes)
}

func (a *imapAccounts) Pass(ctx context.Context, role mailsync.Role) error {
	if a.role = role; role == mailsync.Sweep {
		return a.sweep(ctx)
	}
	if a.With != "" {
		if err := a.runCopier(ctx); err != nil {
			return err
		}
	}
	if role == mailsync.Final {
		defer mailstore.ReadAhead(a.source, mailstore.Statuses|mailstore.ACLs|mailstore.Metadata, mailstore.OwnRights)()
		defer mailstore.ReadAhead(a.destination, mailstore.Statuses|mailstore.ACLs)()
	}
	if err := a.Syncer.Pass(ctx, role); err != nil {
		return err
	}
	steps := []func(context.Context) error{a.writeTombstone}
	if a.With == "" {
		steps = append(steps, a.copySubscriptions)
	}
	if a.With == "" && role == mailsync.Final { // The owner's rights come last, since they may forbid writing.
		steps = append(steps, a.recordInvalidNames, a.surveyAsAdministrator, a.others.copyNamedUsers, a.listDestination, a.reportForeignMailboxes, a.copySpecialUses, a.copyServerMetadata, a.copyQuotas, a.copyOwnerRights)
	}
	if role == mailsync.Final {
		steps = append(steps, a.scripts.Copy, a.removeExpungedFillers)
	}
	return a.runSteps(ctx, steps...)
}

// sweep restores any rights of the owner that it has had to extend.
func (a *imapAccounts) sweep(ctx context.Context) error {
	if err := a.mountDestination(ctx); err != nil {
		return err
	}
	if err := a.runSteps(ctx, a.deleteTombstone); err != nil {
		return err
	}
	if err := a.others.copyLateChanges(ctx); err != nil {
		return err
	}
	a.destination.TakeUnlocked()
	defer mailstore.ReadAhead(a.source, mailstore.Statuses)()
	return errors.Join(a.Syncer.Pass(ctx, mailsync.Sweep), a.restoreOwnerRights(ctx))
}

// restoreOwnerRights withdraws the rights that the owner was given on the destination for the sake of a write.
func (a *imapAccounts) restoreOwnerRights(ctx context.Context) (err error) {
	for name, rights := range a.destination.TakeUnlocked() {
		if rights != mailstore.FullRights {
			err = errors.Join(err, a.runConnected(ctx, func() error { return a.destination.SetOwnRights(name, rights) }))
		}
	}
	return err
}

// mountDestination gives the destination the mounts of the routes that lead to it.
func (a *imapAccounts) mountDestination(ctx context.Context) error {
	if err := a.destination.EnsureConnected(ctx); err != nil {
		return err
	}
	clear(a.destination.Mounts)
	for _, match := range append(a.Scope.Table.Beneath(a.Scope.Root), a.Scope.Match) {
		if match.Route.Mount != "" && a.Scope.LeadsToDestination(match.Root) {
			if err := a.destination.Mount(match.Root, match.Route.Mount); err != nil {
				return err
			}
		}
	}
	return nil
}

// BeforeHold implements [move.Accounts].
func (a *imapAccounts) BeforeHold(ctx context.Context) error {
	if a.compareUIDLs(ctx); a.With != "" {
		return nil
	}
	return a.runSteps(ctx, a.others.copyUnnamedUsers, a.removeExpungedFillers)
}

func (a *imapAccounts) removeExpungedFillers(ctx context.Context) error {
	if !a.Syncer.HasFilled {
		return nil
	}
	a.Syncer.HasFilled = false
	return a.destination.NewProber().RemoveExpungedFillers(ctx)
}

// prepareMailbox precedes the first message in a copy. It withdraws any right that the copy has
// inherited, and applies the settings, such as Cyrus's sharedseen, that decide how flags are stored.
func (a *imapAccounts) prepareMailbox(ctx context.Context, mailbox mailsync.Ref) error {
	name := mailbox.Name
	if a.prepared[mailbox] || a.role == mailsync.Sweep {
		return nil
	}
	return a.source.Within(ctx, func() error {
		return a.destination.Within(ctx, func() error {
			if err := a.restrictACL(name); err != nil {
				return err
			}
			if a.prepared[mailbox] = true; name.Owner() == "" && a.destination.Product() == product.Cyrus {
				return a.copyMetadata(name)
			}
			return nil
		})
	})
}

func (a *imapAccounts) copyMailboxAttributes(ctx context.Context, name namespace.Name) error {
	return a.runConnected(ctx, func() error {
		if a.With != "" && a.role != mailsync.Final || a.role == mailsync.Sweep {
			return nil
		}
		if err := a.copyACL(name); err != nil || a.role != mailsync.Final || a.With != "" {
			return err
		}
		return a.copyMetadata(name) // Only now, since an entry that has been copied is never removed.
	})
}

func (a *imapAccounts) Describe() move.Description {
	d := move.Description{SourceMounts: map[string]string{}, Mounts: map[namespace.Name]string{}, Grantees: a.listGrantees(), OutboxUsers: a.scripts.OutboxUsers}
	for shown, stored := range a.source.Mounts {
		d.SourceMounts[shown.String()] = stored.String()
	}
	used := slices.AppendSeq(a.sourceMailboxes(), maps.Keys(a.source.Listing.Subscribed))
	for at, stored := range a.destination.Mounts {
		if at == a.Scope.Root || slices.ContainsFunc(used, at.Contains) {
			d.Mounts[at], _ = a.destination.View.Text(stored)
		}
	}
	return d
}
