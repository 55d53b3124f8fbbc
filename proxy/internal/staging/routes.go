package staging

import (
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/routing"
)

// Routes is a table as seen from one user's home. Its methods do no I/O.
type Routes struct {
	Table *routing.Table
	User  *auth.User
	Home  *routing.Backend
}

// hasHomeStorage reports whether b serves the same mail as the home.
func (r Routes) hasHomeStorage(b *routing.Backend) bool {
	homeRoute := r.Table.Lookup(r.User.Inbox()).Route
	return b.Address == r.Home.Address || homeRoute != nil && homeRoute.Replicated && access.RoutesTo(homeRoute, b.Name)
}

func (r Routes) listWritableBackends(route *routing.Route) []*routing.Backend {
	return access.Decide(access.Subject{}, r.User.Inbox(), route, access.Write).Backends
}

// isRemote reports whether what the home stores under a name of route, which may be nil, is not what clients see.
func (r Routes) isRemote(route *routing.Route) bool {
	return route != nil && (route.Mount != "" || !slices.ContainsFunc(r.listWritableBackends(route), r.hasHomeStorage))
}

// IsRemote reports whether mail for the mailbox name must be relocated.
func (r Routes) IsRemote(name namespace.Name) bool { return r.isRemote(r.Table.Lookup(name).Route) }

// listRemoteRoutes returns the remote routes at and below root.
func (r Routes) listRemoteRoutes(root namespace.Name) []routing.Match {
	return slices.DeleteFunc(append(r.Table.Beneath(root), r.Table.Lookup(root)), func(m routing.Match) bool { return !r.isRemote(m.Route) })
}

// UsesOutbox reports whether the staging mailbox of a script's target is in the outbox. A user
// cannot create another tree's mailbox, Maildir++ allows no dot in a level, and a replica must not be written.
func (r Routes) UsesOutbox(t sieve.Target) bool {
	if t.Name.Root() != r.User.Inbox() {
		return r.IsRemote(t.Name) || t.IsComputed && len(r.listRemoteRoutes(t.Name)) > 0
	}
	route := r.Table.Lookup(t.Name).Route
	isReplica := route != nil && route.Mount == "" && slices.ContainsFunc(route.Backends, r.hasHomeStorage)
	return r.isRemote(route) && (isReplica || strings.Contains(strings.Join(t.Name.Below(t.Name.Root()), ""), "."))
}

// A NoMasterError reports a backend that the proxy cannot enter for the user.
type NoMasterError struct {
	Mailbox namespace.Name
	Backend *routing.Backend
}

func (e *NoMasterError) Error() string {
	return fmt.Sprintf("delivery to %s needs a master login on backend %q", e.Mailbox, e.Backend.Name)
}

// IsPermanent reports whether the backend is only referred to, so that it can have no master login.
func (e *NoMasterError) IsPermanent() bool { return e.Backend.Address == "" }

// CheckMasters returns why mail for the mailbox name cannot be relocated, or nil.
func (r Routes) CheckMasters(name namespace.Name) *NoMasterError {
	for _, b := range slices.Concat(r.listWritableBackends(r.Table.Lookup(name).Route), []*routing.Backend{r.Home}) {
		if b.Address == "" || !r.User.UsesMaster(b) {
			return &NoMasterError{name, b}
		}
	}
	return nil
}
