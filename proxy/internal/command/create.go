package command

import (
	"strings"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// create forwards a CREATE. Where the parent is on another backend, its rights
// govern the new mailbox as they would on one server (RFC 4314 section 4).
func create(s *session.Session, c *session.Command) error {
	arg, err := readMailbox(c)
	if err != nil {
		return err
	}
	a, forChildren := s.Account(), false
	if err := checkNewName(a, arg.name); err != nil {
		return err
	}
	if text, err := a.View().DecodeText(arg.name); err == nil {
		// A final delimiter only announces children (RFC 3501 6.3.3).
		arg.name, forChildren = strings.CutSuffix(arg.name, string(a.View().Delimiter(text)))
	}
	a.Mailboxes.ExpireRedirects()
	m, err := a.Mailboxes.Locate(arg.name, access.Write|access.Create)
	if err != nil {
		return err
	}
	// At the top of the shared mailboxes, the server may give a new one an ACL of its own.
	parent, hasParent := m.Name.Parent()
	public := hasParent && parent.IsRoot() && parent.Owner() == ""
	if !public && !a.Mailboxes.HasParentElsewhere(&m) && !a.Mailboxes.MissesParents(&m) {
		if err := announceChildren(a, &m, forChildren); err != nil {
			return err
		}
		return s.ForwardAbout(&m, arg.before, arg.after)
	}
	if err := s.Drain(); err != nil {
		return err
	}
	acl, err := a.Mailboxes.CheckParent(&m)
	if err != nil {
		return err
	}
	if err := a.Mailboxes.Open(&m); err != nil {
		return err
	}
	encoded := m
	if err := announceChildren(a, &encoded, forChildren); err != nil {
		return err
	}
	status, err := m.Connection.Do(wire.SevenBit(append(wire.Command("CREATE", encoded.BackendName), arg.after...)))
	if err == nil && status.OK() {
		if _, err = a.Mailboxes.WriteACL(&m, acl); public {
			a.Mailboxes.PublishGrants(&m, shares.Everyone)
		}
	}
	if err == nil && status.OK() {
		err = a.Mailboxes.CreateParents(&m)
	}
	if err != nil {
		return err
	}
	return s.ReplyAbout(&m, status)
}

// checkNewName refuses the characters that RFC 9051 5.1 forbids. A mailbox that a backend has under such a name can still be used.
func checkNewName(a *account.Account, name string) error {
	text, _ := a.View().DecodeText(name) // Locate reports a bad encoding.
	if strings.ContainsFunc(text, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) }) {
		return wire.No("CANNOT", "A mailbox name cannot hold a control character, or a line or paragraph separator")
	}
	return nil
}

// announceChildren gives the backend's name a final delimiter, if the client's had
// one. With mbox, a mailbox holds either messages or mailboxes, and Courier makes no mailbox.
func announceChildren(a *account.Account, m *locator.Mailbox, forChildren bool) error {
	if !forChildren {
		return nil
	}
	names, err := a.Connections.GetNames(m.Connection)
	if err != nil {
		return err
	}
	text, _ := names.View().DecodeText(m.BackendName) // A backend's names always decode.
	m.BackendName += string(names.View().Delimiter(text))
	return nil
}
