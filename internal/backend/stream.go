package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// A Protocol says how to reach a backend by LMTP, POP3, ManageSieve or submission.
type Protocol struct {
	// Name is the protocol's key in a backend's entry.
	Name string
	// Endpoint returns that part of the entry, or nil.
	Endpoint func(*routing.Backend) *routing.Endpoint
	// Greet takes a new connection as far as its login or first transaction,
	// and returns what the server offers.
	Greet func(*Stream, Opening) (*Capabilities, error)
	// LogIn authenticates, and returns a *Refusal if the credentials are at
	// fault. It is nil for a protocol without logins.
	LogIn func(*Stream, Login) error
	// NoMailboxAccess is set if a session neither reads nor writes what the user
	// has stored. Moves then ignore it, and several backends may share one address.
	NoMailboxAccess bool
	// Quit, if set, ends a health check, which the server would otherwise log as a lost connection.
	Quit string
}

// An Opening holds the steps that a backend's entry requires of a new connection.
type Opening struct {
	// Handshake starts TLS, once the server has agreed. It is nil unless the
	// entry asks for STARTTLS.
	Handshake func() error
	// Origin is the client whose address is forwarded to the server, or zero.
	Origin Origin
	// ClientName is [Origin.ClientName], whatever the entry's forward is.
	ClientName string
}

// XClient returns Dovecot's command that forwards the client's address.
func (o Origin) XClient() string {
	return fmt.Sprintf("XCLIENT ADDR=%s PORT=%d SESSION=%s", o.Client.Addr().WithZone(""), o.Client.Port(), o.Session)
}

// NoStartTLS returns the error for a server that has refused to start TLS.
func NoStartTLS(reply string) error {
	return fmt.Errorf("it refused to start TLS (%q); say tls: none to go without", reply)
}

// A Stream is a connection to a backend in a protocol other than IMAP.
type Stream struct {
	*netio.Conn
	// Name is the backend's.
	Name string
	// Offers is what the server announced before login. An offer with a
	// parameter has the form NAME=VALUE.
	Offers *Capabilities

	conn *Conn
}

// ErrNoEndpoint reports a backend whose entry does not name the protocol.
var ErrNoEndpoint = errors.New("its entry has no address for this protocol")

// Dial connects to a backend, and greets it.
func (p *Protocol) Dial(ctx context.Context, b *routing.Backend, options *Options) (*Stream, error) {
	return p.dialWith(b, options, func(b *routing.Backend, options *Options) (*Conn, error) { return Dial(ctx, b, options) })
}

func (p *Protocol) dialWith(b *routing.Backend, options *Options, dial func(*routing.Backend, *Options) (*Conn, error)) (*Stream, error) {
	at := p.at(b)
	if at == nil {
		return nil, &Error{b.Name, fmt.Errorf("%s: %w", p.Name, ErrNoEndpoint)}
	}
	speaking := *options
	speaking.protocol = p
	c, err := dial(at, &speaking)
	if err != nil {
		return nil, err
	}
	return c.stream(), nil
}

// at returns a backend's entry with the protocol's address in place of IMAP's, or nil.
func (p *Protocol) at(b *routing.Backend) *routing.Backend {
	e := p.Endpoint(b)
	if e == nil {
		return nil
	}
	at := *b
	at.Address, at.TLS = e.Address, e.TLS
	return &at
}

func (p *Protocol) open(ctx context.Context, c *Conn, b *routing.Backend, origin Origin, config *tls.Config) (err error) {
	opening := Opening{ClientName: origin.ClientName}
	if b.TLS == routing.TLSStartTLS {
		opening.Handshake = func() error { return c.StartTLS(ctx, tls.Client, config) }
	}
	if b.ForwardsByID() && origin.Client.IsValid() {
		opening.Origin = origin
	}
	c.Unfinished = true // It must not be sent IMAP's LOGOUT.
	if c.Capabilities, err = p.Greet(c.stream(), opening); err == nil {
		c.member.recordMechanisms(c.Capabilities)
	}
	return err
}

func (c *Conn) stream() *Stream {
	return &Stream{Conn: c.Conn, Name: c.Name, Offers: c.Capabilities, conn: c}
}

// MaxResponse returns the limit of a response that is held whole.
func (s *Stream) MaxResponse() int { return s.conn.options.HeldResponse }

// Fail marks the connection as failed and cuts it. It returns the first failure.
func (s *Stream) Fail(err error) error {
	if errors.Is(err, netio.ErrTooLong) {
		err = ErrHeldResponse
	}
	return s.conn.Fail(err)
}

// Failure returns why the connection has failed, or nil.
func (s *Stream) Failure() error { return s.conn.Failure() }

// errIdle is the failure of a connection that the server ended between commands.
var errIdle = errors.New("it ended an idle connection")

// IsQuiet reports whether there is no input between commands. In these protocols
// unsolicited input always precedes a disconnect, so it fails the connection.
func (s *Stream) IsQuiet() bool {
	if input, err := s.Probe(); input || err != nil {
		_ = s.Fail(errIdle)
	}
	return s.Failure() == nil
}

// WasIdle reports whether the connection failed between commands, as it does
// when a server times it out.
func (s *Stream) WasIdle() bool { return errors.Is(s.Failure(), errIdle) }

// Close disconnects without QUIT, which in POP3 would delete messages.
func (s *Stream) Close() { s.conn.Close() }
