package command

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// changeACL serves SETACL and DELETEACL. A change that may show the mailbox to
// somebody is answered only once every proxy knows to look for it.
func changeACL(s *session.Session, c *session.Command) error {
	arg, err := readMailbox(c)
	if err != nil {
		return err
	}
	identifier, rights := c.Args.Space().AString(), ""
	if c.Args.Accept(' ') {
		rights = c.Args.AString()
	}
	// To take away a negative right is to give one (RFC 4314 section 2).
	if adds := rights != "" && rights[0] != '-'; c.Args.End() != nil || !adds && !strings.HasPrefix(identifier, "-") {
		return arg.route(s, access.Write)
	}
	if err := s.Drain(); err != nil {
		return err
	}
	m, err := s.Account().Mailboxes.Locate(arg.name, access.Write)
	if err != nil {
		return err
	}
	status, err := m.Connection.Do(wire.SevenBit(append(wire.Command(c.Name(), m.BackendName), arg.after...)))
	if err != nil {
		return err
	}
	if status.OK() {
		s.Account().Mailboxes.PublishGrants(&m, backend.GranteeOf(m.Connection.Product(), identifier))
	}
	return s.ReplyAbout(&m, status)
}
