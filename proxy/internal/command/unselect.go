package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

func unselect(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	s.Mailbox.Unselect()
	return s.OK()
}
