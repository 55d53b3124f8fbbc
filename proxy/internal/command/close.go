package command

import (
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func closeMailbox(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	status, err := s.Mailbox.CloseMailbox()
	if err != nil {
		return err
	}
	return s.Reply(locator.TranslateStatus(nil, status))
}
