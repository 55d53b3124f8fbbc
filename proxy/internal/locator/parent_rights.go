package locator

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// HasParentElsewhere reports whether the mailbox whose rights govern a new one
// may be on another backend. Then [Locator.CheckParent] must decide.
func (l *Locator) HasParentElsewhere(m *Mailbox) bool {
	above := Mailbox{}
	above.Name, _ = m.Match.Root.Parent()
	if above.Name.IsZero() || l.Lookup(&above) == nil && KeepsLocation(m.Match, above.Match) && above.Match.Root == m.Name.Root() {
		return false
	}
	if l.env.Classify(m.Name).Owner == access.Self { // An owner may always create below INBOX, and below what is missing.
		return m.Match.Root == m.Name && !above.Name.IsRoot() && (above.Match.Route == nil || !KeepsLocation(m.Match, above.Match))
	}
	return true
}

// CheckParent refuses a new mailbox unless the user has the right k on the
// nearest one above it, as one server would (RFC 4314 section 4). It returns the
// ACL to inherit, or nil if the new mailbox's own backend sees to that. m must
// be opened again afterwards.
func (l *Locator) CheckParent(m *Mailbox) (transfer.ACL, error) {
	own := l.env.Classify(m.Name).Owner == access.Self
	for name, ok := m.Name.Parent(); ok; name, ok = name.Parent() {
		if name.IsRoot() && (own || name.Owner() == "") {
			break
		}
		parent := Mailbox{Name: name}
		rights, err := l.rightsTo(&parent)
		switch {
		case wire.IsBye(err):
			return nil, err
		case err != nil && own:
			return nil, nil
		case cluster.IsUnavailable(err):
			return nil, err
		case err != nil:
			continue
		case KeepsLocation(m.Match, parent.Match) || l.env.User.IsAdmin() && !strings.Contains(rights, "k"):
			return nil, nil
		case !strings.Contains(rights, "k"):
			return nil, access.ErrNoPerm
		}
		acl, err := transfer.ReadACL(parent.Connection.Conn, parent.BackendName)
		if err == nil {
			acl, _, err = l.TranslateACL(acl, &parent, m)
		}
		return acl, err
	}
	if l.env.Classify(m.Name).Foreign {
		return nil, access.ErrNoPerm
	}
	return nil, nil
}

// rightsTo opens a mailbox, and fails unless it exists for this user.
func (l *Locator) rightsTo(m *Mailbox) (string, error) {
	if err := l.Lookup(m); err != nil {
		return "", err
	}
	if m.IsReferred() {
		return "", access.ErrNoMailbox
	}
	if err := l.Open(m); err != nil {
		return "", err
	}
	// Dovecot states rights even to a mailbox that does not exist.
	_, err := m.Connection.Status(m.BackendName, "UIDVALIDITY")
	if product.IsNonexistent(err) && l.env.Classify(m.Name).Owner != access.Self {
		// Without the right to read it, one that does may look the same.
		if listed, failure := l.isListed(m); listed || failure != nil {
			err = failure
		}
	} else if _, refused := cluster.AsRefusal(err); refused && !product.IsNonexistent(err) {
		err = nil
	}
	if err != nil {
		return "", err
	}
	return m.Connection.Rights(m.BackendName)
}
