package account

import (
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// ErrMoved means that the table has moved the user's home or the selected mailbox.
// Nothing more may be written to the old place. So a caller follows the mail, or
// else ends the client's connection with this error.
var ErrMoved = wire.Bye("UNAVAILABLE", "Your mail has moved; please connect again")

// A location is where an account found its home, or its selected mailbox.
type location struct {
	name     namespace.Name // zero for none
	backend  *routing.Backend
	mount    string
	writable bool
	wasHeld  bool // by a move, since it was found there
}

func locationOf(name namespace.Name, route *routing.Route, b *routing.Backend) location {
	return location{name: name, backend: b, mount: route.Mount, writable: access.IsWritable(route, b.Name)}
}

// hasMoved reports whether a table no longer has a mailbox where it was found.
func (a *Account) hasMoved(l *location, table *routing.Table) bool {
	if l.name.IsZero() {
		return false
	}
	route, b := table.Lookup(l.name).Route, table.Backend(l.backend.Name)
	if route == nil || b == nil || !access.RoutesTo(route, b.Name) || route.Mount != l.mount ||
		b.Address != l.backend.Address && b.Service == "" || l.writable && !access.IsWritable(route, b.Name) {
		return true
	}
	return (route.Pool || (route.Replicated || !l.writable) && b.HasHandedOver(l.name)) && a.env.Cluster.RankBackends(route, l.name)[0] != b
}

// HasMoved reports whether a table puts the home or the selected mailbox
// somewhere else. Any goroutine may call it.
func (a *Account) HasMoved(table *routing.Table) bool {
	a.mu.Lock()
	if !a.selectedAt.name.IsZero() && table.Held(a.selectedAt.name) {
		a.selectedAt.wasHeld = true
	}
	home, selected := a.homeAt, a.selectedAt
	a.mu.Unlock()
	return a.hasMoved(&home, table) || a.hasMoved(&selected, table)
}

// SelectedHasMoved reports whether the current command's table puts the
// selected mailbox somewhere else.
func (a *Account) SelectedHasMoved() bool { return a.hasMoved(&a.selectedAt, a.env.Table) }

// IsCurrent reports whether the account sees the cluster's current table.
func (a *Account) IsCurrent() bool { return a.env.Table == a.env.Cluster.Table() }

// Refresh moves on to the current table. No command may be under way. It
// returns [ErrMoved], once for each table, if the home or the selected mailbox is elsewhere.
func (a *Account) Refresh() error {
	table, generation := a.env.Cluster.Table(), a.env.Cluster.Registry().Generation()
	if table == a.env.Table && generation == a.generation {
		return nil
	}
	if table != a.env.Table {
		a.Mailboxes.ClearRedirects()
		a.hasNewTable = true
	}
	a.env.Table, a.generation = table, generation
	if a.HasMoved(table) {
		return ErrMoved
	}
	return nil
}

func (a *Account) setHomeLocation(l location) {
	a.claims.SetHome(l.name)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.homeAt = l
}

func (a *Account) setSelectedLocation(l location) {
	a.claims.SetSelected(l.name)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.selectedAt = l
}
