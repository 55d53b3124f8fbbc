package command

import "github.com/imapproxy/imapproxy/proxy/internal/session"

// sortOrThread relays a SORT or THREAD (RFC 5256).
func sortOrThread(s *session.Session, c *session.Command) error {
	readReturnOptions(s, &c.Args)
	c.Args.Value()
	if err := checkCharset(&c.Args, s.Account().Enabled()); err != nil {
		return err
	}
	return s.Relay(append(c.Parsed(), s.Mailbox.ToBackendCriteria(c.Args.Rest())...))
}
