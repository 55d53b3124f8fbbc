package command

import (
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

var errMechanism = wire.No("CANNOT", "That mechanism is not supported")

func authenticate(s *session.Session, c *session.Command) error {
	p := &c.Args
	exchange := auth.Exchange{Challenge: s.Input.Challenge}
	mechanism := p.Space().Keyword()
	if p.Accept(' ') {
		exchange.Initial = string(p.Atom())
	}
	if err := p.End(); err != nil {
		return err
	}
	if err := s.CheckPrivacy(); err != nil {
		return err
	}
	if extension.IsDisabled(s.Account().Table(), "AUTH="+mechanism) {
		return errMechanism
	}
	credentials, err := exchange.Run(mechanism)
	switch responseError, isClients := errors.AsType[auth.ResponseError](err); {
	case errors.Is(err, auth.ErrNoToken):
		return account.ErrLoginFailed
	case isClients:
		return wire.Bad(string(responseError))
	case errors.Is(err, auth.ErrMechanism):
		return errMechanism
	case err != nil:
		return err
	}
	err = s.Login(credentials)
	if credentials.Mechanism != "" && errors.Is(err, account.ErrLoginFailed) {
		if lost := exchange.RejectToken(); wire.IsBye(lost) {
			return lost
		}
	}
	return err
}
