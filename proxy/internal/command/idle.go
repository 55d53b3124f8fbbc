package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

// idle runs on the selected mailbox's backend, or else on the home.
func idle(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	return s.Idle()
}
