// Package tombstone recognises the stale copy of a moved account, under whichever name a backend accepts for it.
//
// Nothing is sent to a backend that has never been the source of a move.
package tombstone

import (
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/routing"
)

// A StaleError means that a name has led to an account which a move has left behind under another name.
type StaleError struct {
	// User is the canonical name, whose routes lead to the live mail.
	User string
}

func (e *StaleError) Error() string {
	return fmt.Sprintf("the name leads to the stale copy that a move of %s has left", e.User)
}

// Check returns a [*StaleError] if the account of c, a session of u on b, was moved under another name.
func Check(table *routing.Table, c *backend.Conn, u *auth.User, b *routing.Backend) error {
	if !b.WasSource || u.IsAdmin() || u.Inbox().IsZero() {
		return nil
	}
	dialect, err := c.Dialect(b, u.HasDomain())
	if err != nil {
		return err
	}
	users, err := c.ReadTombstones(dialect.View(u.View().Viewer()), u.Inbox().Owner())
	for _, user := range users {
		canonical, err := namespace.NormalizeUser(user, table.Settings().Login.DefaultDomain)
		if err == nil && canonical != u.Inbox().Owner() && table.LeadsElsewhere(canonical, b.Name) {
			return &StaleError{canonical}
		}
	}
	return err
}

// CheckWithLogin is [Check] in an IMAP session of its own.
func CheckWithLogin(env *sessionenv.Env, u *auth.User, b *routing.Backend, login backend.Login) error {
	if !b.WasSource {
		return nil
	}
	c, err := env.Cluster.Registry().Dial(env.Context, b, &env.Config.Backend, env.Client.Origin())
	if err != nil {
		return err
	}
	defer c.Close()
	return c.Within(env.Context, func() error {
		if _, err := c.Login(login); errors.As(err, new(*backend.Refusal)) {
			return nil // A move needs IMAP, so it has not left this account.
		} else if err != nil {
			return err
		}
		return Check(env.Table, c, u, b)
	})
}

// FindCanonicalUser returns the user whose stale copy b has under the name of u, or else the owner
// of u's INBOX. u must have an account on b. Without a master login there, no alias can be recognised.
func FindCanonicalUser(env *sessionenv.Env, u *auth.User, b *routing.Backend) (string, error) {
	master, known := env.Config.Masters[b.Master]
	if !known {
		return u.Inbox().Owner(), nil
	}
	err := CheckWithLogin(env, u, b, backend.Login{User: u.Name(), Actor: master.User, Secret: master.Password})
	if stale, ok := errors.AsType[*StaleError](err); ok {
		return stale.User, nil
	}
	return u.Inbox().Owner(), err
}
