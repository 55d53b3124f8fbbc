package frontend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
)

// admit takes a new connection up to its greeting.
func (s *Session) admit() error {
	if s.arrival.Listener.ExpectsProxyHeader(s.ends.Client.Addr()) {
		ends, early, err := admission.ReadProxyHeader(s.arrival.Conn, s.Limits().HandshakeTimeout)
		if err != nil {
			return s.failHandshake(err)
		}
		s.Client.Unread(early)
		s.publish(func() { s.ends, s.secure = ends, ends.HasOffloadedTLS })
		s.log.Client = s.address()
	}
	if !s.arrival.Permit.From(s.ends.Client.Addr(), s.Limits()) {
		if s.arrival.Listener.ImplicitTLS {
			return wire.HangUp(admission.ErrTooManyConnections)
		}
		return admission.ErrTooManyConnections
	}
	if s.service.LogIn != nil {
		record := s.arrival.Permit.NewRecorder(s.ends.Client)
		s.loginTimer = time.AfterFunc(s.Limits().LoginTimeout, func() {
			record("login_timeout")
			admission.Evict(s, admission.ErrLoginTimeout)
		})
	}
	if s.arrival.Listener.ImplicitTLS {
		return s.StartTLS()
	}
	return nil
}

// IsTrusted reports whether the client may deliver mail, for which there is no login.
func (s *Session) IsTrusted() bool {
	client := s.ends.Client.Addr().WithZone("")
	return s.isLocalSocket() || client.IsLoopback() ||
		slices.ContainsFunc(s.arrival.Listener.AllowFrom, func(p netip.Prefix) bool { return p.Contains(client) })
}

// OffersTLS reports whether the client may start TLS now.
func (s *Session) OffersTLS() bool {
	return s.arrival.Listener.TLS != nil && !s.Client.Secure() && !s.ends.HasOffloadedTLS && s.Home == nil
}

// StartTLS sends what is buffered, and shakes hands.
func (s *Session) StartTLS() error {
	ctx, cancel := context.WithTimeout(s.ctx, s.Limits().HandshakeTimeout)
	defer cancel()
	if err := s.Client.StartTLS(ctx, tls.Server, s.arrival.Listener.TLS); err != nil {
		return s.failHandshake(fmt.Errorf("TLS handshake: %w", err))
	}
	s.publish(func() { s.secure = true })
	return nil
}

func (s *Session) failHandshake(err error) error {
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		s.Account.Hit("handshake_timeout")
	}
	return wire.HangUp(err)
}
