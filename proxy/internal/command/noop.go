package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

func noop(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	if s.Account().Selected().Connection != nil {
		return relay(s, c)
	}
	return s.OK()
}
