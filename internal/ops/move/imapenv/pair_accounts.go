package imapenv

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
)

// pairAccounts implements [replicate.Accounts]. Open may be called for both sides at once.
type pairAccounts struct {
	accounts *imapAccounts
	env      *pairEnvironment
	// hasTombstone is set once the destination is known to have one.
	hasTombstone bool
}

func (p *pairAccounts) getSide(backendName string) *mailstore.Account {
	if p.accounts.source.Backend() == backendName {
		return p.accounts.source
	}
	return p.accounts.destination
}

func (p *pairAccounts) Open(ctx context.Context, backendName string) (err error) {
	s, scope := p.getSide(backendName), p.accounts.Scope
	if s.Session != nil {
		return s.EnsureConnected(ctx)
	}
	logins, err := p.listLogins(ctx, s.Site)
	for _, s.Login = range logins {
		if err = s.EnsureConnected(ctx); !errors.As(err, new(*master.LoginError)) {
			break
		}
	}
	if err != nil {
		return err
	}
	for _, match := range append(scope.Table.Beneath(scope.Root), scope.Match) {
		if scope.IsInPair(match.Route) && match.Route.Mount != "" {
			if err := s.Mount(match.Root, match.Route.Mount); err != nil {
				s.Disconnect()
				return err
			}
		}
	}
	return nil
}

// listLogins returns the logins to try for the tree, in order.
func (p *pairAccounts) listLogins(ctx context.Context, site *master.Site) (logins []backend.Login, err error) {
	root, settings := p.accounts.Scope.Root, p.accounts.Scope.Table.Settings()
	users := []string{root.Owner()}
	if root.Owner() == "" && site.Backend.Control.URL == "" { // Cyrus's administrator can list every mailbox, and create any.
		admin, err := p.env.config.Login(site.Backend.Control.Credentials)
		return []backend.Login{{User: admin.User, Secret: admin.Password}}, err
	} else if root.Owner() == "" {
		users = []string{settings.Standby.SharedUser, p.env.findUserIn(ctx, p.accounts.Scope.Table, site.Backend, root.Domain()), backend.AbsentUser}
	}
	for _, user := range users {
		if user, invalid := namespace.NormalizeUser(user, settings.Login.DefaultDomain); invalid == nil && namespace.Inbox(user).Domain() == root.Domain() {
			login, err := site.Login(site.LoginName(user))
			if err != nil {
				return nil, err
			}
			logins = append(logins, login)
		}
	}
	if logins == nil {
		err = fmt.Errorf("backend %s has no user who could see %s", site.Backend.Name, root)
	}
	return logins, err
}

func (p *pairAccounts) getState(backendName string) mailstore.Document {
	s, scope := p.getSide(backendName), p.accounts.Scope
	key := scope.Primary
	if scope.Root.Owner() == "" { // The mailbox is private, and the user who stands in for the shared mail may change.
		key += " " + s.Login.User
	}
	return mailstore.Document{Account: s, Mailbox: namespace.StandbyState(scope.Root, key)}
}

func (p *pairAccounts) ReadState(ctx context.Context, backendName string) ([]byte, error) {
	return p.getState(backendName).Read(ctx)
}

func (p *pairAccounts) WriteState(ctx context.Context, backendName string, state []byte) error {
	return p.getState(backendName).Write(ctx, state)
}

func (p *pairAccounts) CheckDestination(ctx context.Context) error {
	a := p.accounts
	if owner := a.Scope.Root.Owner(); owner != "" {
		if err := p.env.EnsureAccount(ctx, a.Scope.Table, a.source.Site.Backend, a.destination.Site.Backend, owner); err != nil {
			return err
		}
	}
	return a.runSteps(ctx, func(ctx context.Context) error {
		_, err := a.source.List(ctx)
		return err
	}, a.listDestination, func(context.Context) error { return a.checkDistinctStorage() }, func(ctx context.Context) error {
		if len(a.source.Listing.Mailboxes) == 0 {
			return nil
		}
		return a.checkDestination(ctx)
	})
}

func (p *pairAccounts) CopyAttributes(ctx context.Context, isThorough bool) (replicate.Summary, error) {
	a := p.accounts
	defer func(role mailsync.Role) { a.role = role }(a.role)
	a.role = mailsync.Final
	steps := []func(context.Context) error{a.listDestination, func(ctx context.Context) error {
		for _, name := range a.sourceMailboxes() {
			if err := a.copyMailboxAttributes(ctx, name); err != nil {
				return &mailsync.MailboxError{Name: name, Err: err}
			}
		}
		return nil
	}, a.copySubscriptions, a.recordInvalidNames, a.others.copyNamedUsers, a.copySpecialUses, a.copyServerMetadata, a.copyQuotas, p.writeTombstones}
	if isThorough {
		steps = append(steps, a.others.copyUnnamedUsers, a.recordUnlistedMailboxes)
		if a.source.Site.Backend.Sieve == nil || a.destination.Site.Backend.Sieve == nil {
			steps = append(steps, a.scripts.Check)
		}
	}
	err := a.runSteps(ctx, append(steps, a.restoreOwnerRights, a.copyOwnerRights, a.scripts.Copy, a.removeExpungedFillers)...)
	if a.others.unnamedUsers = nil; errors.As(err, new(*move.LossError)) { // The caller checks the losses.
		err = nil
	}
	return replicate.Summary{Grantees: a.listGrantees(), OutboxUsers: a.scripts.OutboxUsers, ScriptRoots: a.scripts.OtherRoots}, err
}

// writeTombstones keeps another login name from opening the copy on whichever side does not serve the tree.
func (p *pairAccounts) writeTombstones(context.Context) error {
	owner := p.accounts.Scope.Root.Owner()
	if owner == "" || p.hasTombstone {
		return nil
	}
	for _, s := range []*mailstore.Account{p.accounts.source, p.accounts.destination} {
		if err := s.SetTombstone(s.View, owner, true); err != nil {
			return fmt.Errorf("create the tombstone mailbox on %s: %w", s.Backend(), err)
		}
	}
	p.hasTombstone = true
	return nil
}

func (p *pairAccounts) Close(ctx context.Context) {
	if a := p.accounts; a.source.Session != nil && a.destination.Session != nil && a.destination.Failure() == nil {
		_ = a.restoreOwnerRights(ctx) // The next pass over the attributes does it too.
	}
	p.accounts.source.Disconnect()
	p.accounts.destination.Disconnect()
}
