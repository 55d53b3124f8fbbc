package command

import (
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// compress ends at the proxy, which has to read what it routes (RFC 4978).
func compress(s *session.Session, c *session.Command) error {
	algorithm := c.Args.Space().Keyword()
	if err := c.Args.End(); err != nil {
		return err
	}
	if algorithm != "DEFLATE" || !s.Capabilities().Has("COMPRESS=DEFLATE") {
		return wire.Bad("That compression is not available")
	}
	return s.Compress()
}
