package users

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/inventory"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// parallelBackends limits the backends that are read at once.
const parallelBackends = 16

// roleHidden is the role of retention mailboxes and tombstones.
const roleHidden routing.CopyRole = "hidden"

// A user is one name, with the routes and the records of moves in its tree.
type user struct {
	*console.Console
	inbox   namespace.Name
	table   *routing.Table
	records []*moved.Move
}

func loadUser(ctx context.Context, c *console.Console, name string) (*user, error) {
	key, err := console.ParseUser(name)
	if err != nil {
		return nil, err
	}
	a, err := c.PlanAudit(ctx, console.Selection{Name: key.String(), Parallel: 1})
	if err != nil {
		return nil, err
	}
	return &user{c, a.Table.Canonical(key.Name()), a.Table, a.Moves}, nil
}

// An account is what the user has on one backend.
type account struct {
	backend   *routing.Backend
	mailboxes []inventory.Mailbox
	listing   master.MailListing
	// scriptCount is read only for a deletion.
	scriptCount int
}

// isEmpty reports whether a has nothing but the empty INBOX, which a login creates.
func (a *account) isEmpty() bool {
	return a.scriptCount == 0 && !slices.ContainsFunc(a.mailboxes, func(m inventory.Mailbox) bool { return m.Messages > 0 || m.Name.IsZero() || !m.Name.IsRoot() })
}

// isRoutedTo reports whether a route in the user's tree uses b, or uses it as a standby.
func (u *user) isRoutedTo(b *routing.Backend) bool {
	return u.table.GetCopyRole(u.inbox, b.Name) != routing.CopyStale ||
		slices.ContainsFunc(u.table.Beneath(u.inbox), func(m routing.Match) bool { return u.table.GetCopyRole(m.Root, b.Name) != routing.CopyStale })
}

// isExpectedOn reports whether a route or a record says that b has mail of the user.
func (u *user) isExpectedOn(b *routing.Backend) bool {
	return u.isRoutedTo(b) || slices.ContainsFunc(u.records, func(r *moved.Move) bool { return r.HasLeft(b.Name) && r.Purged.IsZero() })
}

// visitAccounts calls visit with the user's session on each backend that has one. Its error names each backend that has failed.
func (u *user) visitAccounts(ctx context.Context, visit func(*mailstore.Account, *account) error) ([]*account, error) {
	backends := u.table.Backends()
	accounts, failures := make([]*account, len(backends)), make([]error, len(backends))
	var group errgroup.Group
	group.SetLimit(parallelBackends)
	for i, b := range backends {
		if b.Address == "" {
			continue
		}
		group.Go(func() error {
			var err error
			if accounts[i], err = u.visitAccount(ctx, b, visit); err != nil {
				failures[i] = fmt.Errorf("backend %s: %w", b.Name, err)
			}
			return nil
		})
	}
	_ = group.Wait() // Every error is in failures.
	return slices.DeleteFunc(accounts, func(a *account) bool { return a == nil }), errors.Join(failures...)
}

//nolint:nilnil // A nil account means that b has none.
func (u *user) visitAccount(ctx context.Context, b *routing.Backend, visit func(*mailstore.Account, *account) error) (*account, error) {
	site := master.NewSite(u.Config, u.table.Settings(), b)
	defer site.Close()
	session, err := inventory.Open(ctx, site, u.inbox.Owner())
	switch {
	case errors.Is(err, inventory.ErrNoMail):
		return nil, u.checkAccountExists(ctx, site)
	case errors.Is(err, inventory.ErrRefused) && !u.isExpectedOn(b):
		u.Warn("backend %s is taken to have no account for %s: %v", b.Name, u.inbox.Owner(), err)
		return nil, nil
	case err != nil:
		return nil, err
	}
	defer session.Disconnect()
	a := &account{backend: b}
	if a.mailboxes, a.listing, err = inventory.List(ctx, session); err != nil {
		return nil, err
	}
	if !a.isEmpty() || b.Sieve != nil {
		if isAlias, err := u.isAlias(ctx, session); isAlias || err != nil {
			return nil, err
		}
	}
	return a, visit(session, a)
}

// checkAccountExists fails if a Dovecot that should have mail of the user no longer knows the name. Its files may then remain.
func (u *user) checkAccountExists(ctx context.Context, site *master.Site) error {
	b, owner := site.Backend, u.inbox.Owner()
	if b.Control == nil || b.Control.URL == "" || !u.isExpectedOn(b) || !u.table.HasOwnRoute(owner) && len(u.records) == 0 {
		return nil
	}
	exists, err := site.HasAccount(ctx, site.LoginName(owner))
	if err == nil && exists == master.No {
		err = fmt.Errorf("its user database lacks %s, so any mail that it stores cannot be reached; add the account again", owner)
	}
	return err
}

// isAlias reports whether the session's account is that of a namesake in another domain, as on a backend that ignores domains.
func (u *user) isAlias(ctx context.Context, session *mailstore.Account) (isAlias bool, err error) {
	b := session.Site.Backend
	if u.isExpectedOn(b) {
		return false, nil
	}
	local, _ := namespace.SplitUser(u.inbox.Owner())
	namesakes := map[namespace.Name]bool{namespace.Inbox(local): true}
	for _, domain := range u.table.Settings().Login.Domains {
		namesakes[u.table.Canonical(namespace.Inbox(local+"@"+domain))] = true
	}
	for key := range u.table.All() {
		if otherLocal, _ := namespace.SplitUser(key.Name().Owner()); otherLocal == local {
			namesakes[key.Name().Root()] = true
		} else if segments := key.Segments(); segments[0] == "domain" {
			namesakes[u.table.Canonical(namespace.Inbox(local+"@"+segments[1]))] = true
		}
	}
	for namesake := range namesakes {
		if namesake == u.inbox || !(&user{inbox: namesake, table: u.table}).isRoutedTo(b) {
			continue
		}
		other, err := inventory.Open(ctx, session.Site, namesake.Owner())
		if errors.Is(err, inventory.ErrNoMail) || errors.Is(err, inventory.ErrRefused) {
			continue
		} else if err != nil {
			return false, err
		}
		err = session.NewProber().WithScratch(ctx, u.inbox, func(scratch namespace.Name) error {
			isAlias = other.Validity(scratch.Rebase(u.inbox, namesake)) != 0
			return other.Failure()
		})
		if other.Disconnect(); isAlias || err != nil {
			return isAlias, err
		}
	}
	return false, nil
}

func (u *user) readAccounts(ctx context.Context) ([]*account, error) {
	return u.visitAccounts(ctx, func(*mailstore.Account, *account) error { return nil })
}

// A Copy is the user's mailboxes of one role on one backend.
type Copy struct {
	Backend   string           `json:"backend"`
	Role      routing.CopyRole `json:"role"`
	Mailboxes int              `json:"mailboxes"`
	Messages  int64            `json:"messages"`
	Bytes     int64            `json:"bytes"`
}

// summarizeCopies adds up accounts by role. It omits the stale and hidden copies that have no messages.
func (u *user) summarizeCopies(accounts []*account) (copies []Copy) {
	for _, a := range accounts {
		for _, role := range []routing.CopyRole{routing.CopyActive, routing.CopyStandby, routing.CopyStale, roleHidden} {
			total := Copy{Backend: a.backend.Name, Role: role}
			for _, m := range a.mailboxes {
				if u.getRole(m, a.backend) == role {
					total.Mailboxes, total.Messages, total.Bytes = total.Mailboxes+1, total.Messages+m.Messages, total.Bytes+m.Bytes
				}
			}
			if total.Messages > 0 || total.Mailboxes > 0 && (role == routing.CopyActive || role == routing.CopyStandby) {
				copies = append(copies, total)
			}
		}
	}
	return copies
}

func (u *user) getRole(m inventory.Mailbox, b *routing.Backend) routing.CopyRole {
	if m.Name.IsZero() {
		return roleHidden
	}
	return u.table.GetCopyRole(m.Name, b.Name)
}

func printCopies(w io.Writer, copies []Copy) {
	fmt.Fprintln(w, "BACKEND\tROLE\tMAILBOXES\tMESSAGES\tSIZE")
	for _, c := range copies {
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%s\n", c.Backend, c.Role, c.Mailboxes, c.Messages, console.FormatBytes(c.Bytes))
	}
}
