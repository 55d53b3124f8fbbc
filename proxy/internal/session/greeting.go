package session

import (
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
)

// greet takes a new connection as far as its greeting.
func (s *Session) greet() error {
	listener, record := s.arrival.Listener, s.arrival.Permit.NewRecorder(s.transport.endpoints.Client)
	s.loginTimer = time.AfterFunc(s.limits().LoginTimeout, func() {
		record("login_timeout")
		admission.Evict(s, admission.ErrLoginTimeout)
	})
	if listener.ExpectsProxyHeader(s.transport.endpoints.Client.Addr()) {
		if err := s.transport.readProxyHeader(); err != nil {
			return err
		}
	}
	s.transport.isTrusted = listener.IsTrustedClient(s.transport.endpoints.Client.Addr())
	s.transport.allowsCleartext = listener.AllowsPassword(s.transport.endpoints, false)
	if !s.arrival.Permit.From(s.transport.endpoints.Client.Addr(), s.limits()) {
		if listener.ImplicitTLS {
			return wire.HangUp(admission.ErrTooManyConnections)
		}
		return admission.ErrTooManyConnections
	}
	if listener.ImplicitTLS {
		if err := s.transport.handshake(); err != nil {
			return err
		}
	}
	if listener.Protocol == "imap2" {
		if err := s.transport.adaptIMAP2(); err != nil {
			return err
		}
	}
	if err := s.account.Refresh(); err != nil {
		return err
	}
	s.Notify(wire.Status{Kind: "OK", Code: "CAPABILITY", Args: string(s.Capabilities()), Text: "imapproxy ready"})
	return nil
}

// Capabilities returns what the client is offered now.
func (s *Session) Capabilities() extension.List {
	if s.isLoggedIn() {
		return s.account.Capabilities()
	}
	return s.service.cluster.Capabilities().BeforeLogin(s.account.Table(), s.transport.mayStartTLS(), s.transport.mayLogIn())
}
