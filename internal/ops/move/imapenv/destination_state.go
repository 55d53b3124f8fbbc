package imapenv

import (
	"context"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// recordDestinationState records the grants and the active script of an account that has mail of its own on
// the destination, so that the move keeps them. Those of an empty account are only the server's defaults.
func (a *imapAccounts) recordDestinationState(ctx context.Context) error {
	to, own := a.destination, map[namespace.Name]mailsync.Attributes{}
	hasMail := slices.ContainsFunc(namespace.ParentsFirst(to.Listing.Mailboxes), func(name namespace.Name) bool {
		status, _ := to.StatusOf(name)
		return status.Messages > 0
	})
	if !hasMail || a.Scope.Root.Owner() == "" {
		return to.Failure()
	}
	for name := range to.Listing.Mailboxes {
		encoded, _ := to.Encode(name) // It has just been listed.
		acl, err := transfer.ReadACL(to.Conn, encoded)
		if err != nil {
			return err
		}
		maps.DeleteFunc(acl, func(identifier, _ string) bool {
			return identifier == product.Owner || product.IsGlobal(to.Product(), identifier) || slices.Contains(to.Owners(name), identifier)
		})
		if len(acl) > 0 {
			own[name] = mailsync.Attributes{Grantees: slices.Sorted(maps.Keys(acl))}
		}
	}
	if a.Scope.HasHome() {
		scripts, err := to.Scripts(ctx)
		if err != nil {
			return err
		}
		if at := slices.IndexFunc(scripts, func(s sieve.Script) bool { return s.Active }); at >= 0 {
			own[a.Scope.Root] = mailsync.Attributes{Grantees: own[a.Scope.Root].Grantees, Script: scripts[at].Name}
		}
	}
	return a.Syncer.UpdateAttributes(ctx, namespace.ParentsFirst(own), func(name namespace.Name, at *mailsync.Attributes) { *at = own[name] })
}

// reportForeignMailboxes names the mailboxes that the switch makes visible.
func (a *imapAccounts) reportForeignMailboxes(context.Context) error {
	from, to, parents := a.source.Listing, a.destination, map[namespace.Name]bool{}
	for name := range from.Mailboxes {
		for parent, ok := name.Parent(); ok; parent, ok = parent.Parent() {
			parents[parent] = true
		}
	}
	for _, name := range namespace.ParentsFirst(to.Listing.Mailboxes) {
		if _, moves := from.Mailboxes[name]; moves {
			continue
		}
		status, err := to.StatusOf(name)
		if err != nil || status.Messages > 0 || !parents[name] || !to.Product().Quirks().MakesParents {
			a.Report.Warnf("%s: only %s had this mailbox, and it is kept (messages: %d)", name, to.Name, status.Messages)
			continue
		}
		// It has inherited an ACL, which would let others see it and whatever is filed there.
		encoded, _ := to.Encode(name)
		if _, err := transfer.WriteACL(to.Conn, encoded, transfer.ACL{}, to.Owners(name)...); err != nil {
			return err
		}
		a.Report.Warnf("%s becomes an empty mailbox, since %s makes one of every parent", name, to.Name)
	}
	return to.Failure()
}
