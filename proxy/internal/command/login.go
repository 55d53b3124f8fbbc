package command

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func login(s *session.Session, c *session.Command) error {
	// Servers take * and % without quotes, as in alice*master.
	credentials := backend.Login{User: c.Args.Space().Pattern(), Secret: c.Args.Space().Pattern()}
	if err := c.Args.End(); err != nil {
		return err
	}
	return s.Login(credentials)
}
