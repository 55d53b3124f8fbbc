package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

func logout(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	if err := s.OKWith([]byte("* BYE Logging out")); err != nil {
		return err
	}
	return session.ErrLoggedOut
}
