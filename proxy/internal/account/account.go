// Package account is one user's state in the cluster, for any protocol: the login,
// the table of the current command, the enabled extensions, and the locations of
// the home and the selected mailbox. It owns the session's connection pool and
// locator, and never touches a client's connection or calls its session.
//
// An [Account] belongs to one goroutine at a time, except for the methods that
// say otherwise. A command sees one table, from [Account.Begin] to [Account.Finish].
//
// An error that is the command's reply is a [wire.Status]. One that must end
// the client's connection is a [wire.ByeError].
package account

import (
	"context"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
	"github.com/imapproxy/imapproxy/routing"
)

// An Account is one client's state on the backends.
type Account struct {
	// Connections are the IMAP connections to backends.
	Connections *connpool.Pool
	// Mailboxes resolves names to those connections.
	Mailboxes *locator.Locator

	env        sessionenv.Env
	claims     *hold.Claims
	generation uint64 // of the backends' health, at the last Refresh
	offer      extension.Offer
	// moveEvents is the home's count at the last check for tombstones, and hasNewTable is set if that may have changed.
	moveEvents  uint64
	hasNewTable bool

	// mu lets other goroutines read the fields below. Only the owner writes them, except for location.wasHeld.
	mu                 sync.Mutex
	homeAt, selectedAt location
}

// New returns an account that is not logged in. When ctx ends, its waits and logins
// are cancelled. The caller keeps request up to date with its current command.
func New(ctx context.Context, c *cluster.Cluster, log *sessionlog.Logger, request *sessionenv.Request) *Account {
	a := &Account{
		env:    sessionenv.Env{Context: ctx, Cluster: c, Log: log, Config: c.Config(), Table: c.Table(), Request: request},
		claims: hold.NewClaims(c.Tables()),
	}
	a.Connections = connpool.New(&a.env)
	a.Mailboxes = locator.New(&a.env, a.Connections, a.claims)
	return a
}

// Env returns the account's environment, which callers must not modify.
func (a *Account) Env() *sessionenv.Env { return &a.env }

// User returns who has logged in, or nil.
func (a *Account) User() *auth.User { return a.env.User }

// IsLoggedIn reports whether a login has succeeded.
func (a *Account) IsLoggedIn() bool { return a.env.User != nil }

// View returns how the user's client encodes mailbox names.
func (a *Account) View() *namespace.View { return a.env.User.View() }

// Home returns the name of the backend that verified the user.
func (a *Account) Home() string { return a.env.Home }

// Table returns the table that the current command sees. It is nil while the
// proxy is waiting for its first.
func (a *Account) Table() *routing.Table { return a.env.Table }

// Limits returns the limits that the current command sees.
func (a *Account) Limits() *limits.Limits { return a.env.Limits() }

// LoadConfig moves on to the cluster's current configuration.
func (a *Account) LoadConfig() { a.env.Config = a.env.Cluster.Config() }

// IsUser reports whether a name, as in a URL, is this user's.
func (a *Account) IsUser(name string) bool {
	viewer := a.env.View().Viewer()
	name, err := namespace.NormalizeUser(name, viewer.DefaultDomain)
	return err == nil && name == viewer.User
}

// Hit counts that a limit was reached.
func (a *Account) Hit(limit string) { a.env.Hit(limit) }

// Warn logs a problem that an operator should know of.
func (a *Account) Warn(message string, fields ...zap.Field) { a.env.Log.Warn(message, fields...) }

// ReachableBackends returns the backends that may hold a mailbox which the user can see.
func (a *Account) ReachableBackends() []*routing.Backend {
	reach := a.env.Subject().Reach()
	backends := slices.DeleteFunc(slices.Clone(a.env.Cluster.ReachableBackends(a.env.Table, reach)), func(b *routing.Backend) bool { return !a.env.MaySearch(b) })
	reach.OtherUsers = false
	backends = append(backends, a.env.Cluster.ReachableBackends(a.env.Table, reach)...)
	if inbox := a.env.User.Inbox(); !inbox.IsZero() {
		backends = slices.Concat(backends, access.ProxiedBackends(a.env.Table, inbox))
	}
	return access.DistinctProxied(backends)
}

// Info describes a client to an operator.
type Info struct {
	// User is empty before login.
	User string
	// Home is a backend, and Selected a canonical name.
	Home, Selected string
	// Backends are those that the account has a connection to.
	Backends []string

	// The caller fills in the remaining fields, which describe the client's connection.
	Protocol, Client  string
	TLS               bool
	BytesIn, BytesOut uint64
}

// Info may be called from any goroutine.
func (a *Account) Info() Info {
	info := Info{Backends: a.Connections.BackendNames()}
	a.mu.Lock()
	defer a.mu.Unlock()
	if info.Selected = a.selectedAt.name.String(); a.homeAt.backend != nil {
		info.User, info.Home = a.env.User.Name(), a.homeAt.backend.Name
	}
	return info
}
