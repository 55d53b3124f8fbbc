package session

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend/imap2"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
)

// A transport manages the layers of the client's connection: PROXY header, TLS, IMAP2 and compression.
type transport struct {
	client     *netio.Conn
	account    *account.Account
	arrival    *admission.Arrival
	compressed bool
	// isTrusted and allowsCleartext are about the peer, and so outlast [Session.SetClientAddress].
	isTrusted, allowsCleartext bool

	// mu lets other goroutines read the fields below. Only the owner writes them.
	mu        sync.Mutex
	endpoints admission.Endpoints
	encrypted bool
}

func (t *transport) readProxyHeader() error {
	endpoints, early, err := admission.ReadProxyHeader(t.arrival.Conn, t.account.Limits().HandshakeTimeout)
	if err != nil {
		if errors.Is(err, os.ErrDeadlineExceeded) {
			t.account.Hit("handshake_timeout")
		}
		return wire.HangUp(err)
	}
	t.client.Unread(early)
	t.setEndpoints(endpoints)
	return nil
}

func (t *transport) setEndpoints(endpoints admission.Endpoints) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.endpoints, t.account.Env().Log.Client = endpoints, endpoints.Client.String()
	t.encrypted = t.encrypted || endpoints.HasOffloadedTLS
}

// MayReportAddress reports whether the peer is among trusted_clients, and has yet to log in.
func (s *Session) MayReportAddress() bool { return s.transport.isTrusted && !s.isLoggedIn() }

// SetClientAddress makes client the session's address for limits, logs and backends.
func (s *Session) SetClientAddress(client netip.AddrPort) error {
	s.parker.Detach() // A refusal is logged.
	if !s.arrival.Permit.From(client.Addr(), s.limits()) {
		return admission.ErrTooManyConnections
	}
	endpoints := s.transport.endpoints
	endpoints.Client = client
	s.transport.setEndpoints(endpoints)
	return nil
}

// adaptIMAP2 makes an IMAP2 client speak IMAP4rev1. The adapter goes on above
// TLS, and before the greeting.
func (t *transport) adaptIMAP2() error {
	l := t.account.Limits()
	bounds := imap2.Limits{BeforeLogin: l.LoginLine, AfterLogin: l.Line, Stall: l.StallTimeout, Reached: t.arrival.Permit.NewRecorder(t.endpoints.Client)}
	return clientError(t.account, t.client.Wrap(func(client net.Conn) net.Conn { return imap2.Front(client, bounds) }))
}

func (t *transport) mayLogIn() bool {
	return t.allowsCleartext || t.client.Secure()
}

// checkPrivacy refuses a login if credentials may not cross this connection.
func (t *transport) checkPrivacy() error {
	if t.mayLogIn() {
		return nil
	}
	t.account.Env().Cluster.Metrics().Logins.WithLabelValues(string(account.Refused)).Inc()
	return wire.No("PRIVACYREQUIRED", "A password is accepted only over TLS")
}

func (t *transport) mayStartTLS() bool {
	return t.arrival.Listener.TLS != nil && !t.client.Secure() && !t.endpoints.HasOffloadedTLS
}

// StartTLS answers the current command, and then encrypts the connection.
func (s *Session) StartTLS() error {
	switch {
	case !s.transport.mayStartTLS():
		return wire.Bad("STARTTLS is not available")
	case s.client.Buffered() > 0:
		// Anyone on the path could have put it there.
		return wire.Bye("CLIENTBUG", "Data was sent ahead of the TLS handshake")
	}
	if err := s.Reply(wire.Status{Kind: "OK", Text: "Begin TLS now"}); err != nil {
		return err
	}
	return s.transport.handshake()
}

func (t *transport) handshake() error {
	ctx, cancel := context.WithTimeout(t.account.Env().Context, t.account.Limits().HandshakeTimeout)
	defer cancel()
	if err := t.client.StartTLS(ctx, tls.Server, t.arrival.Listener.TLS); err != nil {
		if errors.Is(err, context.DeadlineExceeded) {
			t.account.Hit("handshake_timeout")
		}
		return wire.HangUp(fmt.Errorf("TLS handshake: %w", err))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.encrypted = true
	return nil
}

// Compress answers the current command, and then deflates the connection (RFC 4978).
func (s *Session) Compress() error {
	if s.transport.compressed {
		return wire.No("COMPRESSIONACTIVE", "Compression is already on")
	}
	if err := s.OK(); err != nil {
		return err
	}
	s.transport.compressed = true
	return clientError(s.account, s.client.Wrap(netio.Deflate(s.limits().Inflation)))
}

// CheckPrivacy refuses a login if credentials may not cross this connection.
func (s *Session) CheckPrivacy() error { return s.transport.checkPrivacy() }
