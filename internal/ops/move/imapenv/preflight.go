package imapenv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
)

func (a *imapAccounts) Preflight(ctx context.Context) (size mailstore.Usage, err error) {
	if err := a.awaitNextValidity(ctx); err != nil {
		return size, err
	}
	if err := a.openDestination(ctx); err != nil {
		return size, err
	}
	defer mailstore.ReadAhead(a.source, mailstore.Sizes, mailstore.Quotas, mailstore.ACLs, mailstore.Metadata)()
	checkpointed := a.Syncer.ListCheckpointed()
	for _, name := range checkpointed {
		if stored, err := namespace.ParseName(a.Syncer.Attributes(name).StoredAs); err == nil {
			a.destination.Mounts[name] = stored
		}
	}
	err = a.runSteps(ctx, func(ctx context.Context) error {
		names, err := a.source.List(ctx)
		if err != nil || len(names)+len(checkpointed) > 0 {
			return err
		}
		err = fmt.Errorf("backend %s shows %s no mailbox in %s", a.source.Name, a.source.Login.User, a.Scope.Root)
		if a.Scope.Root.Owner() == "" {
			err = fmt.Errorf("%w; name a --source-user who can see it", err)
		}
		return err
	}, a.listDestination, func(ctx context.Context) (err error) {
		if err := a.checkDistinctStorage(); err != nil {
			return err
		}
		if err := a.checkSource(ctx); err != nil {
			return err
		}
		if size, err = a.source.ReadUsage(); err != nil {
			return err
		}
		if size.Messages == 0 && size.Mailboxes == 1 && a.Scope.Root.IsRoot() && len(a.source.Listing.Others) == 0 {
			a.Report.Warnf("%s has no mail at all on %s; check the spelling if you expect some", a.Scope.Root, a.source.Name)
		}
		if a.reportExcluded(); a.With != "" {
			return nil
		}
		if !a.IsResumed && !a.IsReturn {
			if err := a.recordDestinationState(ctx); err != nil {
				return err
			}
		}
		if err := a.checkQuota(ctx, size); err != nil {
			return err
		}
		return a.predictLosses(ctx)
	}, a.checkDestination, a.predictUIDLs)
	if err != nil {
		return size, err
	}
	if a.Scope.HasHome() && a.source.Site.Backend.LMTP != nil && a.destination.Site.Backend.LMTP == nil {
		a.RecordLoss(move.LossLMTP, "%s has no lmtp address, so the proxy can no longer deliver to %s", a.Backend, a.Scope.Root.Owner())
	}
	if err := a.scripts.Check(ctx); err != nil && !errors.As(err, new(*move.LossError)) { // The caller checks the losses.
		return size, err
	}
	if a.With != "" {
		return size, nil
	}
	if err := (rehearsal{a}).inspectMailboxes(ctx); err != nil {
		return size, a.Explain(ctx, err)
	}
	return size, nil
}

// checkSource finds what the source holds beside the mailboxes that it has listed.
func (a *imapAccounts) checkSource(ctx context.Context) error {
	if err := a.source.Site.CheckControl(ctx, a.source.Session); err != nil {
		return fmt.Errorf("backend %s: %w", a.source.Name, err)
	}
	if err := a.recordUnlistedMailboxes(ctx); err != nil {
		return err
	}
	return errors.Join(a.recordInvalidNames(ctx), a.findOtherDomains(ctx))
}

func (a *imapAccounts) recordUnlistedMailboxes(ctx context.Context) error {
	unlisted, err := a.source.FindUnlisted(ctx)
	for _, name := range unlisted {
		a.RecordLoss(move.LossMailboxes, "%s is left behind: %s stores it, but does not list it for %s", name, a.source.Name, a.source.Login.User)
	}
	return err
}

func (a *imapAccounts) recordInvalidNames(context.Context) error {
	for _, text := range a.source.Listing.Invalid {
		a.RecordLoss(move.LossMailboxes, "%q is left behind, since its name is invalid; rename it on %s", text, a.source.Name)
	}
	return nil
}

// checkDestination checks the destination's control entry, and that the user will be able to read the copies.
func (a *imapAccounts) checkDestination(ctx context.Context) error {
	to := a.destination
	if a.With != "" {
		return nil
	}
	_, err := to.Site.Control(ctx)
	if err == nil {
		err = to.Site.CheckControl(ctx, to.Session)
	}
	if err != nil && a.Syncer.Policy.KeepUIDs {
		return fmt.Errorf("%w\nRepair that, or move with new UIDs: --keep-uids=false", err)
	} else if err != nil {
		return to.Failure()
	}
	required, err := to.NewProber().RequiresPassword(ctx)
	if required {
		a.RecordLoss(move.LossEncryption, "mail_crypt on %s protects the mail of %s with the password of the login, which is the master's, so the user could read nothing; "+
			"give the user a key without a password for the move, as doveadm mailbox cryptokey generate -U does", a.Backend, to.Login.User)
	}
	return err
}

// maxValidityWait limits the wait for the clock to pass a UIDVALIDITY.
const maxValidityWait = 2 * time.Second

// awaitNextValidity keeps a new user from getting the same UIDVALIDITY twice:
// the first login may create the destination's INBOX, and number it by the clock.
func (a *imapAccounts) awaitNextValidity(ctx context.Context) error {
	if !a.Scope.HasHome() || a.With != "" || a.Syncer.Policy.KeepUIDs {
		return nil
	}
	inbox, err := a.source.ReadStatus(ctx, a.Scope.Root)
	if wait := time.Until(time.Unix(int64(inbox.Validity)+1, int64(50*time.Millisecond))); err == nil && wait < maxValidityWait {
		time.Sleep(wait)
	}
	return a.source.Failure()
}

// reportExcluded tells of the mailboxes that are not copied.
func (a *imapAccounts) reportExcluded() {
	for _, m := range a.Scope.Table.Beneath(a.Scope.Root) {
		if slices.Contains(m.Route.Spec.Names(), a.source.Name) {
			a.Report.Warnf("%s has a route of its own, and stays on %s, so do not switch that server off; to move it too, run: imapproxy move %s %s",
				m.Root, a.source.Name, shell.Quote(m.Root.String()), a.destination.Name)
		}
	}
	for _, root := range a.source.Listing.Virtual {
		a.Report.Warnf("%s is left out: its folders are virtual, and only show the messages of others", root)
	}
}

// predictLosses finds the gains of rights and the losses that can be known without writing to the destination.
func (a *imapAccounts) predictLosses(ctx context.Context) error {
	for _, name := range a.sourceMailboxes() {
		if err := a.predictACL(name); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if err := a.surveyAsAdministrator(ctx); err != nil {
		return err
	}
	return a.others.surveyOtherUsers(ctx)
}
