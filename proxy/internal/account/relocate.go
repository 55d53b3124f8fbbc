package account

import (
	"errors"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/routing"
)

// SelectedIsLeaving reports whether a move holds the selected mailbox, or has
// taken it away, and waits for no command of this account. What arrives there
// from now on may never have the same UID at the destination.
func (a *Account) SelectedIsLeaving() bool {
	if a.Connections.Selected.Name.IsZero() {
		return false
	} else if working := a.claims.RunningTable(); working != nil {
		return working.Held(a.Connections.Selected.Name)
	}
	latest := a.env.Cluster.Table()
	return latest.Held(a.Connections.Selected.Name) || a.hasMoved(&a.selectedAt, latest)
}

// HomeHasMoved reports whether the current command's table puts the user's INBOX somewhere else.
func (a *Account) HomeHasMoved() bool { return a.hasMoved(&a.homeAt, a.env.Table) }

var errReferred = errors.New("its route has the client go there by itself")

// FollowHome makes the backend that now has the user's INBOX the home. It logs in
// there as on any other backend, since the client has shown its password already.
func (a *Account) FollowHome() error {
	name, match := a.env.User.HomeRoute(a.env.Table)
	switch route := match.Route; {
	case route == nil || route.Err != nil:
		return cluster.ErrUnavailable
	case route.LoginReferral:
		return errReferred
	}
	old := a.Connections.Connected(a.env.Home)
	a.Connections.Dialer().ClearRefusals() // The user may have been given an account for the move.
	var c *connpool.Connection
	b, err := a.env.Cluster.FailOver(match.Route, a.env.Cluster.RankBackends(match.Route, name), func(b *routing.Backend) (err error) {
		c, err = a.Connections.Connect(b)
		return err
	})
	if err != nil {
		return err
	}
	a.env.Home, a.env.HomeProduct = b.Name, c.Product()
	a.Mailboxes.PinReplica(match, name, b)
	a.setHomeLocation(locationOf(name, match.Route, b))
	a.offer = a.offer.And(extension.OfferOf(a.env.Cluster.Capabilities().Of(b)))
	if old != c {
		a.Connections.Release(old)
	}
	a.env.Log.Write(zap.InfoLevel, "the session has followed its home", zap.String("backend", b.Name))
	return nil
}

// SelectedWasHandedOver reports whether the table vouches for the selected mailbox at its new
// place: a move has held it, or its route still names the old backend beside the new.
func (a *Account) SelectedWasHandedOver() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	route := a.env.Table.Lookup(a.selectedAt.name).Route
	return a.selectedAt.wasHeld || route != nil && route.Replicated && access.RoutesTo(route, a.selectedAt.backend.Name)
}

// Relocate finds a mailbox that was selected, at the place that it now has.
func (a *Account) Relocate(was connpool.Selection) (m locator.Mailbox, err error) {
	m = locator.Mailbox{Name: was.Name, Intent: access.Write}
	if was.ReadOnly {
		m.Intent = access.Read
	}
	if err := a.Mailboxes.Lookup(&m); err != nil {
		return m, err
	} else if m.IsReferred() {
		return m, errReferred
	}
	return m, a.Mailboxes.Open(&m)
}
