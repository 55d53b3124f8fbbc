package command

import (
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/rename"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func deleteMailbox(s *session.Session, c *session.Command) error {
	arg, err := readMailbox(c)
	if err != nil {
		return err
	}
	a := s.Account()
	a.Mailboxes.ExpireRedirects()
	m, err := a.Mailboxes.Locate(arg.name, access.Write|access.Referable)
	if err != nil {
		return err
	}
	if len(arg.after) == 0 && !m.Name.IsRoot() && !a.Mailboxes.IsWhole(&m) {
		if err := a.Mailboxes.ClaimTree(m.Name); err != nil {
			return err
		}
		if err := s.Drain(); err != nil {
			return err
		}
		renamer := rename.New(a, s)
		if err := renamer.CheckChildless(&m); err != nil {
			return err
		}
		// Any refusal here is left for the backend to repeat, in its own words.
		if err := renamer.DeletePlaceholders(&m); wire.IsBye(err) || cluster.IsUnavailable(err) {
			return err
		}
	}
	return s.ForwardAbout(&m, arg.before, arg.after)
}
