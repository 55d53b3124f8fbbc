package audit

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Place is a mailbox on the inspected backend.
type Place struct {
	Name namespace.Name
	// Misnamed is set if a proxy would encode the owner's name otherwise, and so never enter this account.
	Misnamed bool
	backend  *routing.Backend
	names    *backend.Names
}

// Route returns the route by which a table leads to the mailbox's name. It is
// nil if there is none, or if a mount covers the name up.
func (p *Place) Route(table *routing.Table) *routing.Route {
	shown := p.names.FromBackend(table, p.Name)
	m := table.Lookup(shown)
	if m.Route == nil || m.Route.Err != nil {
		return nil
	}
	if there, ok := p.names.ToBackend(table, m, shown); !ok || there != p.Name {
		return nil
	}
	return m.Route
}
