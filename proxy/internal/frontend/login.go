package frontend

import (
	"errors"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/tombstone"
	"github.com/imapproxy/imapproxy/routing"
)

// ErrPrivacy refuses a login on a connection that others could read.
var ErrPrivacy = wire.No("PRIVACYREQUIRED", "A password is accepted only over TLS")

// ErrMechanism refuses a SASL mechanism that the proxy does not have.
var ErrMechanism = wire.Bad("That mechanism is not supported")

// AllowsPassword reports whether credentials may cross the client's connection.
func (s *Session) AllowsPassword() bool {
	return s.arrival.Listener.AllowsPassword(s.ends, s.Client.Secure())
}

// Mechanisms returns the SASL mechanisms that the client is offered.
func (s *Session) Mechanisms(offers Offers) []string {
	if !s.AllowsPassword() {
		return nil
	}
	forTokens := slices.DeleteFunc([]string{backend.OAuthBearer, backend.XOAuth2}, func(name string) bool {
		return len(offers) == 0 || !offers.Have("AUTH="+name)
	})
	return append([]string{"PLAIN", "LOGIN"}, forTokens...)
}

// Authenticate runs a SASL exchange, and then logs in. mechanism is in upper case.
func (s *Session) Authenticate(mechanism string, exchange *auth.Exchange) error {
	if !s.AllowsPassword() {
		return s.LogIn(backend.Login{}) // It is refused before the client sends its secret.
	}
	credentials, err := exchange.Run(mechanism)
	if responseError, ok := errors.AsType[auth.ResponseError](err); ok {
		return wire.Bad(string(responseError))
	} else if errors.Is(err, auth.ErrMechanism) {
		return ErrMechanism
	} else if err != nil {
		return err
	}
	err = s.LogIn(credentials)
	if errors.Is(err, account.ErrLoginFailed) && credentials.Mechanism != "" {
		if bye, ok := errors.AsType[*wire.ByeError](exchange.RejectToken()); ok {
			return bye
		}
	}
	return err
}

// LogIn has the user's home backend verify credentials, and keeps that connection as Home.
func (s *Session) LogIn(credentials backend.Login) error {
	if !s.AllowsPassword() {
		s.Metrics().Logins.WithLabelValues(string(account.Refused)).Inc()
		return ErrPrivacy
	}
	began := time.Now()
	var home *backend.Stream
	var failure error
	var open Opener
	if s.service.ResolveLogin != nil {
		credentials, open = s.service.ResolveLogin(s, credentials)
	}
	outcome, err := s.Account.Authenticate(credentials, s.describeClient(), func(u *auth.User, route *routing.Route, b *routing.Backend) error {
		home, failure = s.verify(u, route, b, open)
		return failure
	})
	if outcome == account.LoggedIn {
		s.loginTimer.Stop()
		s.Home = home
		return nil
	}
	if s.Account.Finish(); home != nil {
		s.Close(home)
	}
	if errors.Is(err, account.ErrNoRoute) {
		outcome, err = account.Failed, cluster.StatusUnavailable // It takes as long as a wrong password.
	}
	if outcome == account.Failed && !s.arrival.Permit.DelayRefusal(s.ctx, time.Since(began), s.Limits()) {
		s.Stop(wire.Bye("", "Too many failed logins"))
	}
	// The backend has taken the password, and gives a reason of the protocol's own.
	if status, ok := failure.(wire.Status); ok { //nolint:errorlint // One that is wrapped is the backend's failure.
		return status
	}
	return err
}

func (s *Session) verify(u *auth.User, route *routing.Route, b *routing.Backend, open Opener) (stream *backend.Stream, err error) {
	switch {
	case u.Inbox().IsZero():
		return nil, &backend.Refusal{} // An anonymous user has no maildrop and no scripts.
	case !s.service.NoMailboxAccess && !slices.Contains(access.Decide(access.Subject{User: u}, u.Inbox(), route, access.Write).Backends, b):
		return nil, &backend.Error{Backend: b.Name, Err: errors.New("it is a read-only replica")}
	case open != nil:
		stream, err = open(u, b)
	default:
		stream, err = s.Open(b, u.OwnLogin())
	}
	if err != nil || s.service.NoMailboxAccess {
		return stream, err
	}
	if err := tombstone.CheckWithLogin(s.Account.Env(), u, b, u.OwnLogin()); err != nil {
		s.Close(stream)
		return nil, err
	}
	return stream, nil
}

// An Opener has home verify the credentials of u, and returns the connection that serves the session.
type Opener func(u *auth.User, home *routing.Backend) (*backend.Stream, error)

// Open connects to a backend, and logs in.
func (s *Session) Open(b *routing.Backend, login backend.Login) (*backend.Stream, error) {
	home, err := s.Dial(b)
	if err != nil {
		return nil, err
	}
	if err := s.service.LogIn(home, login); err != nil {
		s.Close(home)
		return nil, err
	}
	return home, nil
}
