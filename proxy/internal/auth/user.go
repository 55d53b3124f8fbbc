// Package auth turns what a client presents into the user whom it claims to be,
// and decides which credentials go to each backend. Every protocol shares it.
//
// It verifies nothing itself: the user's home backend does, with the client's
// own credentials. A master login is used only on other backends, and only for
// a name that the home backend cannot have taken for somebody else's. The
// package does no I/O.
package auth

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A User is whom a client claims to be.
type User struct {
	// login is the client's credentials. Its name has been normalised, and
	// those same bytes go to every backend.
	login backend.Login
	inbox namespace.Name
	// unambiguous says that the home backend's OK proves this very name, so a
	// master login may act for it.
	unambiguous bool
	// joinedMaster is the end of a name such as bob*admin, and qualified says that the user's name has a domain.
	joinedMaster string
	qualified    bool
	layout       *namespace.Layout
	view         *namespace.View
}

const anonymous = "anonymous"

// rewritten are the characters at which some servers cut or rewrite a login name.
// Cyrus may take alice+x for alice (imapmagicplus), and Dovecot's
// auth_username_translation commonly turns the others into @.
const rewritten = `+%/#\^`

// NewUser returns the user whom a login names. It reports false for a name that
// can never log in.
func NewUser(l backend.Login, table *routing.Table, masters Masters) (*User, bool) {
	rules := &table.Settings().Login
	own, master := cutMaster(l.User, table)
	name, err := namespace.NormalizeUser(own, rules.DefaultDomain)
	if err != nil {
		return nil, false
	}
	if actor, err := namespace.NormalizeUser(l.Actor, rules.DefaultDomain); err == nil && actor == name {
		l.Actor = ""
	}
	u := &User{login: l, inbox: namespace.Inbox(name), layout: table.Layout(name)}
	viewer := namespace.Viewer{User: name, DefaultDomain: rules.DefaultDomain, Admin: slices.Contains(rules.Admins, name)}
	local, domain := namespace.SplitUser(name)
	if u.login.User = name; rules.Qualify && domain == "" && !viewer.Admin {
		u.login.User += "@" + rules.DefaultDomain
	}
	u.joinedMaster, u.qualified = master, strings.Contains(u.login.User, "@")
	if u.login.User += master; name == anonymous {
		if !rules.Anonymous || u.HasActor() || u.HasToken() {
			return nil, false
		}
		u.login.User, u.login.Mechanism, u.inbox, viewer.User = anonymous, backend.Anonymous, namespace.Name{}, ""
	}
	u.view = namespace.ClientView(u.layout, viewer)
	// IMAP never says whom a server verified. In each of these cases the home
	// backend may have said OK for one user, and another backend may take the
	// name for a different one.
	u.unambiguous = !u.HasActor() && local != anonymous && !viewer.Admin && table.KnowsDomain(domain) &&
		!strings.ContainsAny(name, rules.MasterSeparators+rewritten) && !masters.include(local)
	return u, true
}

// cutMaster parts a name such as bob*admin, in which the master admin acts for
// Bob, into bob and *admin. A name that has a route of its own is a user's.
func cutMaster(login string, table *routing.Table) (user, master string) {
	rules := &table.Settings().Login
	at := strings.IndexAny(login, rules.MasterSeparators)
	if at <= 0 {
		return login, ""
	}
	if whole, err := namespace.NormalizeUser(login, rules.DefaultDomain); err == nil && table.Lookup(namespace.Inbox(whole)).Root == namespace.Inbox(whole) {
		return login, ""
	}
	_, size := utf8.DecodeRuneInString(login[at:])
	actor, err := namespace.NormalizeUser(login[at+size:], "")
	if err != nil {
		return login, ""
	}
	return login[:at], login[at:at+size] + actor
}

// Login tells this user's credentials from those of another who reaches the same mail.
func (u *User) Login() string { return u.login.User + "\x00" + u.login.Actor }

// HasDomain reports whether backends are given the user's name with a domain.
func (u *User) HasDomain() bool { return u.qualified }

// Name returns the login name as backends know it.
func (u *User) Name() string { return u.login.User }

// NameWithoutActor is Name, less the master's name that the client may have joined to it.
func (u *User) NameWithoutActor() string { return strings.TrimSuffix(u.login.User, u.joinedMaster) }

// HasActor reports whether the secret is that of somebody who acts for the user.
func (u *User) HasActor() bool { return u.login.Actor != "" || u.joinedMaster != "" }

// HasToken reports whether the secret is an OAuth token.
func (u *User) HasToken() bool {
	return u.login.Mechanism == backend.XOAuth2 || u.login.Mechanism == backend.OAuthBearer
}

// Inbox returns the root of the user's own tree. It is zero for an anonymous user.
func (u *User) Inbox() namespace.Name { return u.inbox }

// SharedRoot returns the top of the shared mailboxes that the user can see.
func (u *User) SharedRoot() namespace.Name { return namespace.Shared(u.inbox.Domain()) }

// IsAdmin reports whether the user is one of the cluster's administrators.
func (u *User) IsAdmin() bool { return u.view.Viewer().Admin }

// Layout returns the namespaces that the user's clients see.
func (u *User) Layout() *namespace.Layout { return u.layout }

// View returns how the user's client encodes mailbox names.
func (u *User) View() *namespace.View { return u.view }

// UseUTF8 makes the view encode names in UTF-8, not in modified UTF-7.
func (u *User) UseUTF8() {
	if viewer := u.view.Viewer(); !viewer.UTF8 {
		viewer.UTF8 = true
		u.view = namespace.ClientView(u.layout, viewer)
	}
}

// HomeRoute returns the route that says where the user logs in, and the mailbox
// that it was looked up for. An anonymous user has no tree, and logs in where
// the shared mailboxes are.
func (u *User) HomeRoute(table *routing.Table) (namespace.Name, routing.Match) {
	if !u.inbox.IsZero() {
		return u.inbox, table.Lookup(u.inbox)
	}
	root := u.SharedRoot()
	match := table.Lookup(root)
	if below := table.Beneath(root); match.Root.IsZero() && len(below) > 0 {
		if i := slices.IndexFunc(below, func(m routing.Match) bool { return m.Route.Err == nil && m.Route.Mode != routing.ModeRefer }); i >= 0 {
			return below[i].Root, below[i]
		}
	}
	return root, match
}

// FirstHome returns the name of the first backend of the user's home route, or "".
func (u *User) FirstHome(table *routing.Table) string {
	if _, match := u.HomeRoute(table); match.Route != nil && len(match.Route.Backends) > 0 {
		return match.Route.Backends[0].Name
	}
	return ""
}
