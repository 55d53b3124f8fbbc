package backend

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/imapproxy/imapproxy/internal/backend/imap2"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// adaptProtocol makes an IMAP2 server speak IMAP4rev1, from its greeting on.
func (c *Conn) adaptProtocol(b *routing.Backend, origin Origin, config *tls.Config) error {
	if b.Protocol != "imap2" {
		return nil
	}
	options := c.options
	redial := func(ctx context.Context) (*netio.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, options.ConnectTimeout)
		defer cancel()
		nc, err := options.dialTransport(ctx, b.Address)
		if err != nil {
			return nil, err
		}
		second := Conn{Conn: netio.NewConn(nc, options.Timeout)}
		if err := second.beforeGreeting(ctx, b, origin, config); err != nil {
			second.Conn.Close()
			return nil, err
		}
		return second.Conn, nil
	}
	return c.Wrap(func(server net.Conn) net.Conn { return imap2.Back(server, redial) })
}
