package account

import (
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/proxy/internal/auth"
)

// getUnverifiedUserField returns the log field for a login that has not succeeded. The name
// may be a password in the wrong field, so it is withheld unless it is known to be a user's.
func (a *Account) getUnverifiedUserField(u *auth.User) zap.Field {
	owner := u.Inbox().Owner()
	if owner == "" || u.IsAdmin() || a.env.Table.HasOwnRoute(owner) || a.env.Cluster.KnownUsers().Has(owner) {
		return zap.String("user", u.NameWithoutActor())
	}
	return zap.String("user", "(unknown)")
}
