package account

import (
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/routing"
)

// StatusClosed tells a client that its mailbox is no longer selected (RFC 7162 3.2.11).
var StatusClosed = wire.Status{Kind: "OK", Code: "CLOSED", Text: "Previous mailbox closed"}

// Selected returns the selected mailbox.
func (a *Account) Selected() connpool.Selection { return a.Connections.Selected }

// BeginSelect makes c the selected connection while a SELECT runs on it.
// [Account.SetSelected], [Account.Unselect] or [Account.ClearSelected] must follow.
func (a *Account) BeginSelect(c *connpool.Connection) {
	a.Connections.Selected = connpool.Selection{Connection: c}
}

// SetSelected records that a backend has selected a mailbox.
func (a *Account) SetSelected(m *locator.Mailbox, readOnly bool) {
	a.Connections.Selected = connpool.Selection{Connection: m.Connection, Name: m.Name, BackendName: m.BackendName, ReadOnly: readOnly}
	a.setSelectedLocation(locationOf(m.Name, m.Match.Route, m.Backend))
}

// SetMaildrop records that a session of another protocol than IMAP has opened the mailbox name on backend b.
func (a *Account) SetMaildrop(name namespace.Name, b *routing.Backend) {
	a.setSelectedLocation(locationOf(name, a.env.Table.Lookup(name).Route, b))
}

// ClearSelected records that the backend has nothing selected.
func (a *Account) ClearSelected() {
	a.Connections.Selected = connpool.Selection{}
	a.setSelectedLocation(location{})
}

// Unselect unselects the mailbox without expunging. If its backend fails
// over that, nothing more is lost.
func (a *Account) Unselect() {
	c := a.Connections.Selected.Connection
	a.ClearSelected()
	c.ReadTimeout = a.env.Limits().BackendTimeout
	_ = c.Unselect()
}

// UseSelected readies the selected backend for commands of the proxy's own.
func (a *Account) UseSelected() (*connpool.Connection, error) {
	if err := a.Connections.RequireDrained(); err != nil {
		return nil, err
	}
	a.Connections.Use(a.Connections.Selected.Connection)
	return a.Connections.Selected.Connection, a.Mailboxes.Claim(a.Connections.Selected.Name)
}
