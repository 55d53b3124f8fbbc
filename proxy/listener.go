package proxy

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"

	"github.com/imapproxy/imapproxy/proxy/internal/admission"
)

// A Listener describes how the clients of one address are served.
type Listener struct {
	// TLS is offered by STARTTLS, or with ImplicitTLS, comes first.
	TLS         *tls.Config
	ImplicitTLS bool
	// InsecureAuth accepts passwords without TLS from anywhere, not just from loopback.
	InsecureAuth bool
	// ProxyFrom lists the networks whose connections must start with a PROXY header.
	ProxyFrom []netip.Prefix
	// Protocol is "imap2" for RFC 1176, "lmtp", "pop3", "sieve" or "submission", or empty for IMAP4.
	Protocol string
	// AllowFrom lists the networks, beside loopback, that may deliver by LMTP.
	AllowFrom []netip.Prefix
	// TrustedClients lists the networks that may report their own client's address in IMAP's ID.
	TrustedClients []netip.Prefix
}

// Serve accepts clients until ln is closed, and then returns nil. Their
// sessions go on.
func (srv *Server) Serve(ln net.Listener, l Listener) error {
	if l.ImplicitTLS && l.TLS == nil {
		return errors.New("implicit TLS needs a certificate")
	}
	listener, service := admission.Listener(l), srv.open(l.Protocol)
	reject := func(nc net.Conn) { listener.Reject(nc, service.goodbye(admission.ErrTooManyConnections.Status)) }
	srv.limiter.Accept(ln, srv.log, func(nc net.Conn) {
		srv.metrics.Connections.Inc()
		if !srv.admit(nc, &listener, service) {
			reject(nc)
		}
	}, func(nc net.Conn) {
		srv.metrics.Connections.Inc()
		reject(nc)
	})
	return nil
}

// admit takes over a connection, or reports false if there is no capacity for it.
func (srv *Server) admit(nc net.Conn, l *admission.Listener, service service) bool {
	permit, ok := srv.limiter.Enter(&srv.cluster.Config().Limits, srv.cluster.SideConnections())
	if !ok {
		return false
	}
	s := srv.sessions.add(func(id string, ended func()) clientSession {
		return service.newSession(admission.Arrival{ID: id, Conn: nc, Listener: l, Permit: permit, Ended: ended})
	})
	if s == nil {
		permit.Release()
		_ = nc.Close()
		return true
	}
	go s.Start()
	return true
}
