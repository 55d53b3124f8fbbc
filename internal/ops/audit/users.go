package audit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

func (a *Audit) listUsers(ctx context.Context, b *Backend) {
	c, err := b.site.Control(ctx)
	if _, unable := b.site.Login(""); unable != nil && a.Passwords == nil {
		err = unable
	}
	if err != nil && !errors.Is(err, control.ErrNone) {
		b.Failures = append(b.Failures, err.Error())
		return
	}
	users := a.Users
	switch owner := a.Table.Canonical(a.Key.Name()).Owner(); {
	case owner != "":
		users, b.UsersFrom = []string{owner}, FromName
	case users != nil:
		b.UsersFrom = FromFile
	case err == nil:
		if b.logins, err = c.Users(ctx); err == nil {
			b.UsersFrom = FromControl
			return
		}
		b.Failures = append(b.Failures, fmt.Sprintf("its users cannot be listed; name them with --users: %v", err))
		fallthrough
	default:
		b.UsersFrom = FromRoutes
	}
	for _, user := range users {
		b.logins = append(b.logins, b.site.LoginName(user))
	}
}

// guessUsers gives each backend that has no list of users all those who are
// known, leaves out the users that the audit does not cover, and returns how many accounts are left.
func (a *Audit) guessUsers(backends []*Backend) (total int) {
	known := sync.OnceValue(func() []string {
		users := map[string]bool{}
		for key := range a.Table.All() {
			users[key.Name().Owner()] = true
		}
		for _, move := range a.Moves {
			users[move.Root.Owner()] = true
		}
		for _, b := range backends {
			for _, login := range b.logins {
				users[a.normalize(login)] = true
			}
		}
		delete(users, "")
		return slices.Sorted(maps.Keys(users))
	})
	for _, b := range backends {
		if b.UsersFrom == FromRoutes {
			for _, user := range known() {
				b.logins = append(b.logins, b.site.LoginName(user))
			}
			b.NamesAll = !a.isFallback(b.Name)
			b.Notes = append(b.Notes, "only the users that routes and other backends name were looked for; give it a control entry, or give --users")
		}
	}
	for _, b := range backends {
		if a.Key.Name().IsZero() {
			b.logins = slices.DeleteFunc(b.logins, func(login string) bool { return !a.Covers(namespace.Inbox(a.normalize(login))) })
		}
		total += len(b.logins)
	}
	return total
}

func (a *Audit) normalize(login string) string {
	user, _ := namespace.NormalizeUser(login, a.Table.Settings().Login.DefaultDomain)
	return user
}

// isFallback reports whether default, or a domain's route, leads to a backend.
func (a *Audit) isFallback(backend string) bool {
	for key, route := range a.Table.All() { // These come first.
		if !key.Name().IsZero() {
			break
		}
		if slices.Contains(route.Spec.Names(), backend) {
			return true
		}
	}
	return false
}
