package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"net"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// Attach takes over a new connection to a server that is in no table, such as
// one that a URL names. The caller decides when to start TLS, and must call
// [Conn.Greeting] and [Conn.LearnCapabilities] before any other command.
func Attach(nc net.Conn, options *Options) *Conn {
	return &Conn{Conn: netio.NewConn(nc, options.Timeout), options: options, backend: new(routing.Backend)}
}

// Greeting reads the server's greeting, which may be OK, PREAUTH or a refusal.
func (c *Conn) Greeting() (wire.Status, error) {
	head, err := c.Head()
	if err != nil {
		return wire.Status{}, err
	}
	if !head.Untagged() || !head.IsText() {
		return wire.Status{}, errors.New("it sent no IMAP greeting")
	}
	_, greeting, err := c.ReadStatus(head)
	c.recordCapabilities(greeting)
	return greeting, err
}

// UpgradeToTLS sends STARTTLS, and shakes hands. A refusal is a [wire.Status].
func (c *Conn) UpgradeToTLS(ctx context.Context, config *tls.Config) error {
	if err := c.Must([]byte("STARTTLS")); err != nil {
		return err
	}
	c.Capabilities = nil // What was said in the clear counts for nothing (RFC 3501 6.2.1).
	return c.StartTLS(ctx, tls.Client, config)
}
