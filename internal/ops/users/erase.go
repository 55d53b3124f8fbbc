package users

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/inventory"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/master"
)

// inspectAccount counts the scripts of a, and fails if it has something that eraseAccount cannot reach.
func (u *user) inspectAccount(ctx context.Context, session *mailstore.Account, a *account) error {
	for _, invalid := range a.listing.Invalid {
		if u.inbox.Contains(invalid.Parent) {
			return fmt.Errorf("the mailbox name %q is invalid; rename it there", invalid.Text)
		}
	}
	unlisted, err := session.Site.FindUnlisted(ctx, session.Session, u.inbox, a.listing)
	if err != nil {
		return err
	} else if len(unlisted) > 0 {
		return fmt.Errorf("it stores %s, but does not list it; give the owner the rights to it", unlisted[0])
	}
	scripts, err := session.Scripts(ctx)
	a.scriptCount = len(scripts)
	return err
}

// hasOnlyEmptyDefaults reports whether a has only empty mailboxes that clients can see. A server may create those again at each login.
func (a *account) hasOnlyEmptyDefaults() bool {
	return a.scriptCount == 0 && !slices.ContainsFunc(a.mailboxes, func(m inventory.Mailbox) bool { return m.Messages > 0 || m.Name.IsZero() })
}

// eraseAccount deletes the scripts, subscriptions and mailboxes of a. Only a Cyrus with a control entry can delete INBOX; elsewhere it is emptied.
func (u *user) eraseAccount(ctx context.Context, session *mailstore.Account, a *account) error {
	if a.scriptCount > 0 {
		if err := session.WithScripts(ctx, func(scripts *sieve.Account) error {
			present, err := scripts.Scripts()
			if err == nil {
				_, err = scripts.DeleteOthers(present, nil)
			}
			return err
		}); err != nil {
			return err
		}
	}
	childrenFirst := slices.SortedFunc(slices.Values(a.mailboxes), func(x, y inventory.Mailbox) int { return cmp.Compare(len(y.Encoded), len(x.Encoded)) })
	if err := session.Within(ctx, func() error {
		for _, row := range a.listing.Rows {
			if row.Subscription {
				if _, err := session.SetSubscription(row.Name, false); err != nil {
					return err
				}
			}
		}
		for _, m := range childrenFirst {
			if err := u.eraseMailbox(session, m); err != nil && !product.IsNonexistent(err) {
				return fmt.Errorf("delete %q: %w", m.Encoded, err)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	c, _ := session.Site.Control(ctx) // The search for mail has reported a failure.
	if doveadm, ok := c.(*control.Doveadm); ok {
		return doveadm.PurgeCache(ctx, control.Mailbox{User: session.Login.User, Name: "INBOX"})
	}
	admin, ok := c.(*control.Cyrus)
	if !ok {
		return nil
	}
	return admin.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		view := admin.View(dialect, u.table.Settings().Login.DefaultDomain)
		encoded, ok := view.Encode(u.inbox)
		if !ok {
			return fmt.Errorf("the administrator has no name for %s", u.inbox)
		}
		if err := conn.Must(wire.Command("SETACL", encoded, view.Viewer().User, backend.AllRights)); err != nil {
			return err
		}
		return conn.Must(wire.Command("DELETE", encoded))
	})
}

func (u *user) eraseMailbox(session *mailstore.Account, m inventory.Mailbox) error {
	if !m.Name.IsZero() && session.Capabilities.Has("ACL") {
		if rights, err := session.OwnRights(m.Name); err == nil && rights != mailstore.FullRights {
			if err := session.SetOwnRights(m.Name, mailstore.FullRights); err != nil {
				return err
			}
		}
	}
	if m.Name != u.inbox {
		return session.Must(wire.Command("DELETE", m.Encoded))
	}
	if session.Capabilities.Has("ACL") { // The next owner of the name must not inherit the grants on INBOX.
		if _, err := transfer.WriteACL(session.Conn, m.Encoded, transfer.ACL{}, session.Owners(m.Name)...); err != nil {
			return err
		}
	}
	if m.Messages == 0 {
		return nil
	}
	if _, err := session.Select(m.Encoded, false); err != nil {
		return err
	}
	if err := session.Must([]byte(`UID STORE 1:* +FLAGS.SILENT (\Deleted)`)); err != nil {
		return err
	}
	return errors.Join(session.Must([]byte("EXPUNGE")), session.Unselect())
}

// getCyrusAdmin returns nil unless site is a Cyrus with a control entry that works.
func getCyrusAdmin(ctx context.Context, site *master.Site) *control.Cyrus {
	c, _ := site.Control(ctx) // The search for mail has reported a failure.
	admin, _ := c.(*control.Cyrus)
	return admin
}

func (u *user) revokeGrants(ctx context.Context, grants []audit.Grant) (err error) {
	for _, g := range grants {
		if failure := u.revokeGrant(ctx, g); failure != nil && !product.IsNonexistent(failure) {
			err = errors.Join(err, fmt.Errorf("backend %s: revoke the grant on %s: %w", g.Backend, g.Mailbox, failure))
		}
	}
	return err
}

func (u *user) revokeGrant(ctx context.Context, g audit.Grant) error {
	b := u.table.Backend(g.Backend)
	if b == nil {
		return errors.New("it is no longer a backend")
	}
	site := master.NewSite(u.Config, u.table.Settings(), b)
	defer site.Close()
	command := wire.Command("DELETEACL", g.Encoded, g.Identifier)
	if admin := getCyrusAdmin(ctx, site); admin != nil && g.Login == "" {
		return admin.Use(ctx, func(conn *backend.Conn, _ *backend.Dialect) error { return conn.Must(command) })
	}
	login, err := site.Login(g.Login)
	if err != nil {
		return err
	}
	session, err := site.OpenAs(ctx, login)
	if err != nil {
		return err
	}
	defer session.Close()
	return session.Within(ctx, func() error { return session.Must(command) })
}
