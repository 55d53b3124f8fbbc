package imapenv

import (
	"context"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// copySubscriptions makes the destination's subscriptions equal to the source's.
func (a *imapAccounts) copySubscriptions(ctx context.Context) error {
	from, to := a.source.Listing, a.destination.Listing
	names := slices.DeleteFunc(slices.Concat(namespace.ParentsFirst(from.Subscribed), namespace.ParentsFirst(to.Subscribed)), func(name namespace.Name) bool {
		// A subscription to a mailbox that only the destination has is kept, as that mailbox is.
		_, moves := from.Mailboxes[name]
		return from.Subscribed[name] == to.Subscribed[name] || to.Subscribed[name] && !moves && a.KeepsDestinationState() && !a.Syncer.Attributes(name).Subscribed
	})
	if err := a.Syncer.UpdateAttributes(ctx, names, func(_ namespace.Name, at *mailsync.Attributes) { at.Subscribed = true }); err != nil {
		return err
	}
	for _, name := range names {
		ok, err := a.destination.SetSubscription(name, from.Subscribed[name])
		switch _, moves := from.Mailboxes[name]; {
		case ok || err != nil:
		case moves:
			a.RecordAlteration(move.LossSubscriptions, name, "backend %s refused to change the subscription to %s", a.destination.Name, name)
		case from.Subscribed[name] && a.role == mailsync.Final:
			a.Report.Warnf("%s: the subscription is left out, since %s takes none to a mailbox that does not exist", name, a.destination.Name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
