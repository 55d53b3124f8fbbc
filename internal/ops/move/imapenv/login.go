package imapenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// openSource logs in to the source, unless that would create the account.
func (a *imapAccounts) openSource(ctx context.Context) error {
	s, o := a.source, a.Origin
	name, user := s.Site.Backend.Name, s.Login.User
	known := master.CannotTell
	if s.Login.Actor != "" && a.Scope.Root.Owner() != "" {
		// What cannot be asked here shows at the login.
		if known, _ = s.Site.HasAccount(ctx, user); known == master.No && s.Site.Backend.Control != nil && s.Site.Backend.Control.URL != "" {
			return fmt.Errorf("%w on %s: %s", move.ErrNoUser, name, user)
		} else if known == master.No && a.Scope.Root.IsRoot() {
			return fmt.Errorf("%w on %s: %s has no INBOX there", move.ErrNoUser, name, user)
		}
	}
	err := s.EnsureConnected(ctx)
	switch refused := errors.As(err, new(*master.LoginError)); {
	case refused && s.Login.Actor != "" && known == master.CannotTell:
		return fmt.Errorf("no such user on %s, or its master login does not work (imapproxy check tells): %w", name, err)
	case refused && a.Scope.Root.Owner() == "":
		return fmt.Errorf("%w; name a user to act for, with --source-user", err)
	case err != nil || o.Mount == "":
		return err
	}
	at, err := namespace.ParseName(o.MountedAt)
	if err != nil {
		return err
	}
	if o.Canonical {
		s.Mounts[at], err = namespace.ParseName(o.Mount)
		return err
	}
	return s.Mount(at, o.Mount)
}

// openDestination logs in to the destination, and makes sure that the user can.
func (a *imapAccounts) openDestination(ctx context.Context) error {
	s := a.destination
	name, user := s.Site.Backend.Name, s.Login.User
	err := s.EnsureConnected(ctx)
	switch refused := errors.As(err, new(*master.LoginError)); {
	case refused && s.Login.Actor == "":
		return fmt.Errorf("%w; name a user to act for, with --destination-user", err)
	case refused:
		return fmt.Errorf("%s has no account on %s, or its master login does not work (imapproxy check tells): %w", user, name, err)
	case err != nil:
		return err
	case !s.Capabilities.Has("UIDPLUS") && !s.Capabilities.Has("IMAP4REV2"):
		return fmt.Errorf("backend %s lacks UIDPLUS, without which a copy can be neither verified nor taken back", name)
	case !s.IsOwnerOf(a.Scope.Root) || !s.Product().Quirks().ActsForAnyName:
		return nil
	}
	if s.Within(ctx, func() error {
		if s.Lacks(a.Scope.Root.Root()) && a.With == "" {
			err = fmt.Errorf("%s has no account on %s: there is no INBOX; create the user there first", user, name)
		}
		return nil
	}) == nil && err == nil && a.Scope.Root.IsRoot() {
		a.Report.Warnf("%s lets its master act for any name, so nothing shows that %s has an account with a password there; without one the user is locked out", name, user)
	}
	return cmp.Or(err, s.Failure())
}

// newAccount acts for user, or else for the subtree's owner, or else as the
// master itself. On a source, it prefers the user's own password.
func (a *imapAccounts) newAccount(name, user string, isSource bool) (s *mailstore.Account, err error) {
	b, settings := a.Scope.Table.Backend(name), a.Scope.Table.Settings()
	switch {
	case b == nil:
		return nil, fmt.Errorf("there is no backend %q", name)
	case b.Master == "" && (!isSource || a.SourcePasswordFile == "" && a.Passwords == nil):
		return nil, fmt.Errorf("backend %s has no master login, which a move needs; on the source, --source-password-file or --passwords can stand in", name)
	}
	s = a.newAccountOn(master.NewSite(a.config, settings, b))
	if s.Site.Options.WriteGuard, s.Site.Cache = a.writeGuard, a.cache; isSource {
		s.Site.Passwords = a.Passwords
	}
	if user = cmp.Or(user, a.Scope.Root.Owner()); user != "" {
		normalized, err := namespace.NormalizeUser(user, settings.Login.DefaultDomain)
		if err != nil {
			return nil, fmt.Errorf("user %q: %w", user, err)
		}
		user = s.Site.LoginName(normalized)
	}
	if !isSource || a.SourcePasswordFile == "" {
		s.Login, err = s.Site.Login(user)
		return s, err
	}
	password, err := config.ReadSecret(a.SourcePasswordFile)
	if err != nil {
		return nil, fmt.Errorf("--source-password-file: %w", err)
	}
	s.Login = backend.Login{User: user, Secret: password}
	return s, nil
}

func (a *imapAccounts) newAccountOn(site *master.Site) *mailstore.Account {
	return &mailstore.Account{Site: site, Mounts: map[namespace.Name]namespace.Name{}, Scope: mailstore.Scope{
		Root: a.Scope.Root, Covers: a.Covers, OtherMounts: func(backend string) []string { return a.Scope.ListMountsOn(backend) },
	}}
}
