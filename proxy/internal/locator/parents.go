package locator

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
)

// MissesParents reports whether the backend of a new mailbox of the user's own
// would make its parents, but is not where all of them are routed.
func (l *Locator) MissesParents(m *Mailbox) bool { return len(l.parentsToCreate(m)) > 0 }

// parentsToCreate returns the parents that a mailbox's own route does not cover, the topmost first.
func (l *Locator) parentsToCreate(m *Mailbox) (names []namespace.Name) {
	if l.env.Classify(m.Name).Owner != access.Self || m.Match.Root.IsZero() || !m.Connection.Product().Quirks().MakesParents {
		return nil
	}
	for name, ok := m.Match.Root.Parent(); ok && !name.IsRoot(); name, ok = name.Parent() {
		names = append(names, name)
	}
	slices.Reverse(names)
	return names
}

// CreateParents makes the missing parents of a new mailbox, as its backend would
// if it held them all. The mailbox is of use without them, so the only error is
// the end of the session.
func (l *Locator) CreateParents(m *Mailbox) error {
	for _, name := range l.parentsToCreate(m) {
		if err := l.createParent(&Mailbox{Name: name, Intent: access.Write | access.Create}); wire.IsBye(err) {
			return err
		}
	}
	return nil
}

func (l *Locator) createParent(m *Mailbox) error {
	if err := l.Claim(m.Name); err != nil {
		return err
	}
	if err := l.Lookup(m); err != nil || m.IsReferred() {
		return err
	}
	if err := l.Open(m); err != nil || !m.Connection.Product().Quirks().MakesParents {
		return err
	}
	if _, err := m.Connection.Status(m.BackendName, "UIDVALIDITY"); !product.IsNonexistent(err) {
		return err
	}
	acl, err := l.CheckParent(m)
	if err != nil {
		return err
	}
	if err := l.Open(m); err != nil {
		return err
	}
	if err := m.Connection.Must(wire.Command("CREATE", m.BackendName)); err != nil {
		return err
	}
	_, err = l.WriteACL(m, acl)
	return err
}
