package rename

import (
	"cmp"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// A storedMailbox is a mailbox as its backend has it. There it may have
// children that routes hide from the client.
type storedMailbox struct {
	*Renamer
	connection *connpool.Connection
	name       namespace.Name // before any mount

}

var (
	errNotEmpty    = wire.No("INUSE", "Mail keeps arriving in the mailbox")
	errHasChildren = wire.No("HASCHILDREN", "The mailbox has children")
)

func (r *Renamer) stored(m *locator.Mailbox) (storedMailbox, error) {
	name, err := r.account.Mailboxes.GetStoredName(m)
	return storedMailbox{r, m.Connection, name}, err
}

// other returns another mailbox of the same backend.
func (m storedMailbox) other(name namespace.Name) storedMailbox {
	return storedMailbox{m.Renamer, m.connection, name}
}

func (m storedMailbox) backendName() string {
	name, _ := m.connection.Names().View().Encode(m.name)
	return name
}

// children returns the mailboxes at any depth below, parents first.
func (m storedMailbox) children() ([]namespace.Name, error) {
	rows, err := m.connection.List(m.connection.Names().View(), []namespace.Scope{{Root: m.name}}, false, m.account.Limits().ListRows)
	var names []namespace.Name
	for _, row := range rows {
		if row.Selectable() && row.Name != m.name && m.name.Contains(row.Name) {
			names = append(names, row.Name)
		}
	}
	slices.SortFunc(names, func(a, b namespace.Name) int { return cmp.Compare(a.Key(), b.Key()) })
	return slices.Compact(names), err
}

// CheckChildless refuses to delete a mailbox with children on any backend, if
// its own backend deletes none with children.
func (r *Renamer) CheckChildless(m *locator.Mailbox) error {
	if !m.Connection.Product().Quirks().MakesParents {
		return nil
	}
	rows, err := r.subtree(m.Name)
	if err != nil {
		return err
	}
	var exists, hasChildren bool
	for _, row := range rows {
		if row.Selectable() {
			exists, hasChildren = exists || row.Name == m.Name, hasChildren || row.Name != m.Name
		}
	}
	if exists && hasChildren {
		return errHasChildren
	}
	return r.account.Mailboxes.Open(m) // The listing may have cost its connection.
}

// DeletePlaceholders removes what would make a backend refuse to delete a
// mailbox for children that the client cannot see.
func (r *Renamer) DeletePlaceholders(m *locator.Mailbox) error {
	stored, err := r.stored(m)
	if err != nil {
		return err
	}
	return stored.deletePlaceholders()
}

// deletePlaceholders deletes the empty children that the backend made as parents
// of others, under names that are routed elsewhere. No client can reach them, yet
// they would keep this mailbox from being deleted. It refuses if there is any other child.
func (m storedMailbox) deletePlaceholders() error {
	if !m.connection.Product().Quirks().MakesParents {
		return nil
	}
	children, err := m.children()
	if err != nil {
		return err
	}
	table := m.account.Table()
	for _, child := range children {
		route := table.Lookup(m.connection.Names().FromBackend(table, child)).Route
		if route == nil || route.Err != nil || access.RoutesTo(route, m.connection.Backend().Name) {
			return errHasChildren
		}
		status, err := m.connection.Status(m.other(child).backendName(), "MESSAGES")
		if err != nil || status["MESSAGES"] > 0 {
			return cmp.Or(err, errHasChildren)
		}
	}
	for _, child := range slices.Backward(children) {
		if err := m.other(child).delete(requireEmpty); err != nil {
			return err
		}
	}
	return nil
}

func requireEmpty(source *transfer.Source) error { return requireOnly(source, nil) }

func requireOnly(source *transfer.Source, expected wire.UIDSet) error {
	uids, err := source.Search("ALL")
	if err == nil && !slices.Equal(uids.Sorted(), expected) {
		return errNotEmpty
	}
	return err
}

// delete deletes the mailbox, but not its children, if empty finds or leaves
// nothing in it worth keeping. DELETE is unconditional, so the mailbox is first
// given a temporary name, to which no mail is delivered.
func (m storedMailbox) delete(empty func(*transfer.Source) error) error {
	if err := m.deletePlaceholders(); err != nil {
		return err
	}
	aside := m.other(temporaryName(m.name))
	return m.account.Env().Cluster.WhileRenaming(aside.name, func() error {
		if err := m.renameTo(aside.name); err != nil {
			return err
		}
		err := aside.returnChildren(m.name)
		if err == nil {
			err = m.withSource(m.connection, aside.backendName(), false, func(source *transfer.Source, _ backend.Selection) error { return empty(source) })
		}
		if err == nil {
			err = m.connection.Must(wire.Command("DELETE", aside.backendName()))
		}
		if err != nil && aside.renameTo(m.name) != nil {
			m.account.Warn("a mailbox is under a temporary name until the next LIST", zap.String("backend", m.connection.Name), zap.Stringer("mailbox", aside.name))
		}
		return err
	})
}

func (m storedMailbox) renameTo(name namespace.Name) error {
	status, err := m.sendRename(m.connection, m.backendName(), m.other(name).backendName())
	if err == nil && !status.OK() {
		return status
	}
	return err
}

// returnChildren puts back the children that a RENAME has taken along.
func (m storedMailbox) returnChildren(parent namespace.Name) error {
	children, err := m.children()
	var last namespace.Name
	for _, child := range children {
		if err == nil && !last.Contains(child) {
			last, err = child, m.other(child).renameTo(child.Rebase(m.name, parent))
		}
	}
	return err
}
