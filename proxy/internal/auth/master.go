package auth

import (
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Master is a login that may act for any user.
type Master struct{ User, Password string }

// Masters are the master logins, by the names under which backends refer to them.
type Masters map[string]Master

// include reports whether a name without a domain is that of a master.
func (m Masters) include(local string) bool {
	for _, master := range m {
		if name, _ := namespace.SplitUser(master.User); strings.EqualFold(name, local) {
			return true
		}
	}
	return false
}

// OwnLogin returns the client's own credentials, which the home backend always gets.
func (u *User) OwnLogin() backend.Login { return u.login }

// UsesMaster reports whether a backend other than the home is entered by a master login.
func (u *User) UsesMaster(b *routing.Backend) bool { return b.Master != "" && u.unambiguous }

// LoginAt returns the credentials for a backend other than the home. The home
// must have verified the user first.
func (u *User) LoginAt(b *routing.Backend, masters Masters) (backend.Login, error) {
	if !u.UsesMaster(b) {
		return u.login, nil
	}
	master, ok := masters[b.Master]
	if !ok {
		return backend.Login{}, fmt.Errorf("its master %q is not among this proxy's credentials", b.Master)
	}
	return backend.Login{User: u.login.User, Actor: master.User, Secret: master.Password}, nil
}
