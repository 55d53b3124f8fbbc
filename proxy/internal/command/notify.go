package command

import (
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/notify"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// setNotify serves NOTIFY (RFC 5465).
func setNotify(s *session.Session, c *session.Command) (err error) {
	var request *notify.Request
	switch p := c.Args.Space(); {
	case extension.IsDisabled(s.Account().Table(), "NOTIFY"):
		return wire.Bad("Unknown command")
	case p.AcceptKeyword("NONE"):
		err = p.End()
	case p.AcceptKeyword("SET"):
		request, err = notify.ParseRequest(p, s.Account().View(), s.Account().Limits().MailboxName)
	default:
		return wire.Bad("Expected SET or NONE")
	}
	if err == nil {
		err = s.Drain()
	}
	if err == nil && request != nil {
		s.Account().EnableImpliedCondstore("FETCH", request.Fetch)
	}
	if err == nil {
		err = s.Notifier.SetRequest(request)
	}
	if err != nil {
		return err
	}
	return s.OK()
}
