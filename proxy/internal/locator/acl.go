package locator

import (
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// getACLScope returns whose rights must not grow when to gets the ACL of from. It exempts
// the user, who has the right a if the ACL can be read, and so could grant themselves any other.
func (l *Locator) getACLScope(from, to *Mailbox) product.Scope {
	login := &l.env.Table.Settings().Login
	return product.Scope{
		Exempt:        []string{l.env.User.Inbox().Owner(), from.Name.Owner(), to.Name.Owner()},
		DefaultDomain: login.DefaultDomain, Anonymous: login.Anonymous, Public: to.Name.Owner() == "",
	}
}

// TranslateACL returns acl, that of the open mailbox from, as the backend of to must get it so that
// nobody gains a right. exact is false if somebody loses one. A nil acl stays nil.
func (l *Locator) TranslateACL(acl transfer.ACL, from, to *Mailbox) (translated transfer.ACL, exact bool, err error) {
	if acl == nil {
		return nil, true, nil
	}
	source, scope := product.ACL{Product: from.Connection.Product(), Entries: acl}, l.getACLScope(from, to)
	translated, leftOut, err := product.TranslateACL(source, to.Connection.Product(), scope)
	if err != nil {
		return nil, false, refuseACL(err)
	}
	return translated, leftOut == nil && product.CheckNoGain(product.ACL{Product: to.Connection.Product(), Entries: translated}, source, scope) == nil, nil
}

// CheckNoGain reads the ACL of the open mailbox to, and refuses if it grants anybody more than acl does on from.
func (l *Locator) CheckNoGain(acl transfer.ACL, from, to *Mailbox) error {
	if acl == nil {
		return nil
	}
	actual, err := transfer.ReadACL(to.Connection.Conn, to.BackendName)
	switch {
	case err != nil:
		return err
	case actual == nil && to.Connection.Capabilities.Has("ACL"):
		return refuseACL(errors.New("you lack the right a on the new mailbox"))
	case actual == nil && to.Name.Root() != l.env.User.Inbox(): // Without ACLs, only personal mailboxes are private.
		actual = transfer.ACL{"anyone": backend.AllRights}
	}
	before, after := product.ACL{Product: from.Connection.Product(), Entries: acl}, product.ACL{Product: to.Connection.Product(), Entries: actual}
	if err := product.CheckNoGain(before, after, l.getACLScope(from, to)); err != nil {
		return refuseACL(err)
	}
	return nil
}

func refuseACL(cause error) error {
	return wire.No("NOPERM", "The access rights cannot be kept on the new mailbox's server: "+cause.Error())
}
