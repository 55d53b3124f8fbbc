package command

import (
	"cmp"

	"github.com/imapproxy/imapproxy/proxy/internal/rename"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func renameMailbox(s *session.Session, c *session.Command) error {
	oldName, newName := c.Args.Space().AString(), c.Args.Space().AString()
	if err := cmp.Or(c.Args.End(), checkNewName(s.Account(), newName)); err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	result, err := rename.New(s.Account(), s).Rename(oldName, newName)
	if name, invalid := s.Account().View().Parse(newName); err == nil && invalid == nil && (result.Mailbox == nil || result.Status.OK()) {
		err = s.Account().Env().AwaitStandby(name, true)
	}
	switch {
	case err != nil:
		return err
	case result.Mailbox == nil:
		return s.OK()
	}
	return s.ReplyAbout(result.Mailbox, result.Status)
}
