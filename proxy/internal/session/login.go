package session

import (
	"cmp"
	"errors"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// Login has the user's home backend verify credentials. If it does, Login
// answers the current command.
func (s *Session) Login(credentials backend.Login) error {
	if err := s.CheckPrivacy(); err != nil {
		return err
	}
	began := time.Now() // Not the command's start, since a client can be as slow as it likes.
	client := sessionenv.Client{Endpoints: s.transport.endpoints, ID: s.arrival.ID, TLS: s.client.Secure(), ServerName: s.client.ServerName(), Permit: &s.arrival.Permit}
	client.Hops = int(s.Hops)
	outcome, alerts, err := s.account.Login(credentials, client)
	if (outcome == account.Failed || errors.Is(err, account.ErrNoRoute)) && !s.arrival.Permit.DelayRefusal(s.ctx, time.Since(began), s.limits()) {
		return cmp.Or(s.answer(err), error(wire.Bye("", "Too many failed logins")))
	}
	if outcome != account.LoggedIn {
		return err
	}
	s.loginTimer.Stop()
	s.loginTimer = nil
	clear(s.command.text[s.command.argsAt:])
	for _, alert := range alerts {
		s.Notify(wire.Status{Kind: "OK", Code: "ALERT", Text: alert})
	}
	return s.Reply(wire.Status{Kind: "OK", Code: "CAPABILITY", Args: string(s.Capabilities()), Text: "Logged in"})
}
