package imapenv

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// surveyAsAdministrator is [otherUsers.surveyOtherUsers] for Cyrus's administrator, who can list every mailbox.
func (a *imapAccounts) surveyAsAdministrator(ctx context.Context) error {
	if a.Scope.Root.Owner() != "" || len(a.source.Mounts) > 0 { // An owner on Cyrus always has the right l.
		return nil
	}
	c, _ := a.source.Site.Control(ctx) // listOtherUsers reports a failure.
	admin, isCyrus := c.(*control.Cyrus)
	if !isCyrus {
		return nil
	}
	return admin.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		view := admin.View(dialect, a.Scope.Table.Settings().Login.DefaultDomain)
		account := &mailstore.Account{Session: &master.Session{Conn: conn, Naming: dialect, View: view}, Site: a.source.Site, Scope: a.source.Scope}
		_, err := account.List(ctx)
		a.recordUnlisted("the administrator", account.Listing)
		return err
	})
}

// recordUnlisted records the mailboxes in viewer's listing that are not in the mover's.
func (a *imapAccounts) recordUnlisted(viewer string, listing mailstore.Listing) {
	if a.role != mailsync.Final && a.Scope.Root.Owner() != "" {
		return // Before the hold, the owner may have created one between the two listings.
	}
	for name := range listing.Mailboxes {
		if _, moves := a.source.Listing.Mailboxes[name]; !moves {
			a.RecordLoss(move.LossMailboxes, "%s is left behind: %s can see it, but %s cannot", name, viewer, a.source.Login.User)
		}
	}
}
