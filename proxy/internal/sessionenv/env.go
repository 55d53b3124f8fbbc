// Package sessionenv holds the per-session values that the connection pool and
// the locator read. They are written only on the session's goroutine.
package sessionenv

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
	"github.com/imapproxy/imapproxy/routing"
)

// An Env is one session's identity, and the snapshot that its current command sees.
type Env struct {
	// Context ends when the session is aborted.
	Context context.Context //nolint:containedctx // It outlives any one command.
	Cluster *cluster.Cluster
	Log     *sessionlog.Logger

	Config *cluster.Config
	// Table is nil until the proxy has its first.
	Table   *routing.Table
	Request *Request

	Client Client
	// User is nil before login.
	User *auth.User
	// Home names the backend that authenticated User. HomeProduct is nil without an IMAP login.
	Home        string
	HomeProduct product.Product
	// Enabled is the extensions that the client has enabled.
	Enabled capability.Enabled

	// changes has what the running commands have changed in mailboxes that have a standby.
	changes []change
}

// A Request is the metadata of the command that is being served.
type Request struct {
	Began time.Time
	// Slow is set if a backend may work through a whole mailbox before it answers.
	Slow bool
	// OnSelected is set if the command may act on the selected mailbox without naming it.
	OnSelected bool

	// StoresMessages is set if the command's OK acknowledges new messages.
	StoresMessages bool
	// ReferralCount is the number of backend referrals followed so far.
	ReferralCount int
	// RenameTargets maps the old and the new name of a referred RENAME to their locations.
	RenameTargets map[namespace.Name]Target
}

// A Target is a mailbox that a backend's referral names.
type Target struct {
	// Backend is the backend's name in the table, and Name the mailbox's on the wire.
	Backend, Name string
}

// Subject returns the user as package access sees it.
func (e *Env) Subject() access.Subject {
	return access.Subject{User: e.User, Home: e.Home, Table: e.Table, FollowsReferrals: e.Enabled.Has(capability.Referrals)}
}

// Classify returns the part of the access decision for name that no route affects.
func (e *Env) Classify(name namespace.Name) access.Ownership {
	return access.Decide(e.Subject(), name, nil, access.Read).Ownership
}

// View returns how the user's client encodes mailbox names.
func (e *Env) View() *namespace.View { return e.User.View() }

// Limits returns the limits that the current command sees.
func (e *Env) Limits() *limits.Limits { return &e.Config.Limits }

// Hit counts and logs that a limit was reached. Only the session's goroutine may call it.
func (e *Env) Hit(limit string) {
	e.Cluster.Hits().Count(limit)
	if e.Cluster.LogSampler().Allow(limit) {
		e.Log.Warn(limits.LogMessage, zap.String("limit", limit))
	}
}

// CountLimit counts the limit, if any, that a backend's failure comes from.
// deadline names the one that was running. The caller logs the failure.
func (e *Env) CountLimit(failure error, deadline string) {
	switch hits := e.Cluster.Hits(); {
	case cluster.IsTimeout(failure):
		hits.Count(deadline)
	case errors.Is(failure, backend.ErrHeldResponse):
		hits.Count("held_response")
	case errors.Is(failure, netio.ErrTooLong):
		hits.Count("response_line")
	case admission.IsOutOfDescriptors(failure):
		hits.Count("file_descriptors")
	}
}

// UserNamed returns the user whom a name stands for, as in a URL.
func (e *Env) UserNamed(name string) (*auth.User, bool) {
	return auth.NewUser(backend.Login{User: name}, e.Table, e.Config.Masters)
}

// HomeQuirks returns how the home's product departs from the others.
// They are zero without an IMAP login.
func (e *Env) HomeQuirks() product.Quirks {
	if e.HomeProduct == nil {
		return product.Quirks{}
	}
	return e.HomeProduct.Quirks()
}

// MaySearch reports whether the proxy may log in to b to look for other users' shares,
// although no route of the user's leads there. That must not disclose the user's password to b.
func (e *Env) MaySearch(b *routing.Backend) bool {
	return e.User.UsesMaster(b) || e.User.IsAdmin() || b.Name == e.Home || slices.Contains(e.Table.Settings().OtherUsersOn, b.Name) ||
		e.Cluster.Shares().HasRecord(e.User.Login(), e.View().Viewer().User, b.Name)
}
