package imapenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
)

// listDomainUsers returns one user of each domain on a backend, from its control entry or else from the routes.
func (a *imapAccounts) listDomainUsers(ctx context.Context, b *routing.Backend) (map[string]string, error) {
	if a.domainUsers != nil {
		return a.domainUsers, nil
	}
	users, err := placement.Users(ctx, a.config, a.Scope.Table, b)
	if err != nil && a.store != nil {
		table, err := move.LoadTable(ctx, a.store)
		if err != nil {
			return nil, err
		}
		for key, route := range table.All() {
			if owner := key.Name().Owner(); owner != "" && slices.Contains(route.Spec.Names(), b.Name) {
				users = append(users, owner)
			}
		}
		slices.Sort(users)
	}
	a.domainUsers = map[string]string{}
	for _, user := range slices.Backward(users) {
		a.domainUsers[namespace.Inbox(user).Domain()] = user
	}
	return a.domainUsers, nil
}

// chooseActor returns user, unless that login on backendName cannot reach the shared subtree. It then returns a user of the subtree's domain.
func (a *imapAccounts) chooseActor(ctx context.Context, backendName, user string) (string, error) {
	root, settings, b := a.Scope.Root, a.Scope.Table.Settings(), a.Scope.Table.Backend(backendName)
	source := a.Scope.Table.Backend(a.Origin.Backends[0])
	if root.Owner() != "" || b == nil || source == nil {
		return user, nil
	}
	login := user
	if user == "" {
		credentials, _ := a.config.Login(b.Master) // newAccount reports a failure, and an invalid name.
		login = credentials.User
	}
	login, _ = namespace.NormalizeUser(login, settings.Login.DefaultDomain)
	if slices.Contains(settings.Login.Admins, login) || namespace.Inbox(login).Domain() == root.Domain() && (user != "" || !a.refusesMaster(ctx, b)) {
		return user, nil
	}
	users, err := a.listDomainUsers(ctx, source)
	return cmp.Or(users[root.Domain()], user), err
}

// refusesMaster reports whether b is a Dovecot with a control entry, on which the master has no account of its own.
func (a *imapAccounts) refusesMaster(ctx context.Context, b *routing.Backend) bool {
	if b.Control == nil || b.Control.URL == "" {
		return false
	}
	site := master.NewSite(a.config, a.Scope.Table.Settings(), b)
	defer site.Close()
	session, err := site.Open(ctx, "")
	if err == nil {
		session.Close()
	}
	return errors.As(err, new(*master.LoginError))
}

// findOtherDomains sets a.OtherDomains. Dovecot shows one public namespace to
// the users of every domain, and their routes must all be switched together.
func (a *imapAccounts) findOtherDomains(ctx context.Context) error {
	names, table := a.sourceMailboxes(), a.Scope.Table
	if a.Scope.Root.Owner() != "" || len(a.source.Mounts) > 0 || len(names) == 0 {
		return nil
	}
	encoded, _ := a.source.Encode(names[0]) // It has just been listed.
	identity, err := a.source.GetMailboxIdentity(encoded)
	if identity == "" {
		return err
	}
	users, err := a.listDomainUsers(ctx, a.source.Site.Backend)
	if err != nil {
		return err
	}
	for _, domain := range slices.Sorted(maps.Keys(users)) {
		route := table.Lookup(a.Scope.Root.InDomain(domain)).Route
		if domain == a.Scope.Root.Domain() || route == nil || route.Mount != "" || !slices.Contains(route.Spec.Names(), a.source.Name) {
			continue
		}
		isSame, err := a.isShownTo(ctx, users[domain], names[0].InDomain(domain), identity)
		if err != nil {
			return fmt.Errorf("look for %s in the domain %q: %w", a.Scope.Root, domain, err)
		} else if isSame {
			a.OtherDomains = append(a.OtherDomains, domain)
			a.Report.Warnf("%s is the same mailbox on %s, and moves with it", a.Scope.Root.InDomain(domain), a.source.Name)
		}
	}
	return nil
}

// isShownTo reports whether name denotes the mailbox with identity for user.
func (a *imapAccounts) isShownTo(ctx context.Context, user string, name namespace.Name, identity string) (bool, error) {
	session, err := a.source.Site.Open(ctx, user)
	if errors.Is(err, master.ErrNoLogin) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer session.Close()
	encoded, _ := session.View.Encode(name) // The server refuses the empty name too.
	other, err := session.GetMailboxIdentity(encoded)
	return other == identity, err
}
