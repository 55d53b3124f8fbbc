package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

func startTLS(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	return s.StartTLS()
}
