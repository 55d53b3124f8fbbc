package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// Options are the limits of a connection, and where its files are.
type Options struct {
	// BaseDir is what a relative ca_file is relative to.
	BaseDir string
	// ConnectTimeout bounds everything up to the greeting and TLS, and Timeout
	// each later wait in which the server makes no progress.
	ConnectTimeout, Timeout time.Duration
	// HeldResponse bounds a response that is parsed, and ResponseLine a line of
	// one that streams.
	HeldResponse, ResponseLine int
	// Dialer opens the transport. If it is nil, TCP is used.
	Dialer Dialer
	// WriteGuard, if set, is called before each write to a server. An error fails the connection.
	WriteGuard func() error

	protocol *Protocol    // nil for IMAP
	servers  *serverCache // for connections outside a registry
}

// A Dialer opens transport connections, as [net.Dialer] does.
type Dialer interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

func (o *Options) dialTransport(ctx context.Context, address string) (net.Conn, error) {
	if o.Dialer != nil {
		return o.Dialer.DialContext(ctx, "tcp", address)
	}
	// Each command has a deadline, and IDLE ends by autologout, so keep-alives
	// would only cost four system calls.
	return (&net.Dialer{KeepAlive: -1}).DialContext(ctx, "tcp", address)
}

// ToolOptions returns options for a command-line tool. Connections that share
// them also share each server's TLS session, and what has been proven of its master login.
func ToolOptions(baseDir string) *Options {
	return &Options{
		BaseDir: baseDir, ConnectTimeout: 5 * time.Second, Timeout: 5 * time.Minute, HeldResponse: 8 << 20, ResponseLine: 256 << 20,
		servers: &serverCache{byAddress: map[string]*serverState{}},
	}
}

// An Origin is the client for which a connection is made. It is zero for none.
type Origin struct {
	Client, Local netip.AddrPort
	Session       string
	// TLS is set if the client's connection is encrypted.
	TLS bool
	// ClientName is the argument of the client's EHLO, unchecked.
	ClientName string
	// Hops counts the proxies between the client and this one.
	Hops int
}

// MaxHops is the longest chain of proxies, which ends a cycle of routes. It is the initial value of Dovecot's x-proxy-ttl.
const MaxHops = 7

// Dial connects to a backend, reads its greeting and secures the connection.
func Dial(ctx context.Context, b *routing.Backend, options *Options) (*Conn, error) {
	return DialFor(ctx, b, options, Origin{})
}

// DialFor is [Dial] for a client, whose address is forwarded if the backend's entry says so.
func DialFor(ctx context.Context, b *routing.Backend, options *Options, origin Origin) (*Conn, error) {
	config, err := options.servers.get(b.Address).tlsConfig.get(b, options.BaseDir)
	if err != nil {
		return nil, err
	}
	return dial(ctx, b, options, origin, config, nil)
}

func dial(ctx context.Context, b *routing.Backend, options *Options, origin Origin, config *tls.Config, m *member) (*Conn, error) {
	if b.Address == "" {
		return nil, &Error{b.Name, errors.New("it has no address")}
	}
	ctx, cancel := context.WithTimeout(ctx, options.ConnectTimeout)
	defer cancel()
	nc, err := options.dialTransport(ctx, b.Address)
	if err != nil {
		return nil, &Error{b.Name, err}
	}
	c := &Conn{Conn: netio.NewConn(nc, options.Timeout), Name: b.Name, Address: b.Address, options: options, member: m, backend: b}
	c.GuardWrites(options.WriteGuard)
	c.local = nc.LocalAddr()
	m.adopt(c)
	stop := context.AfterFunc(ctx, c.Abort)
	err = c.open(ctx, b, origin, config)
	if !stop() {
		c.failure, err = nil, fmt.Errorf("no greeting or handshake in time: %w", context.Cause(ctx))
	}
	if err != nil {
		err = c.Fail(err)
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) open(ctx context.Context, b *routing.Backend, origin Origin, config *tls.Config) error {
	if err := c.beforeGreeting(ctx, b, origin, config); err != nil {
		return err
	}
	if p := c.options.protocol; p != nil {
		return p.open(ctx, c, b, origin, config)
	}
	if err := c.adaptProtocol(b, origin, config); err != nil {
		return err
	}
	if err := c.readGreeting(); err != nil {
		return err
	}
	if b.TLS == routing.TLSStartTLS {
		err := c.UpgradeToTLS(ctx, config)
		if err != nil && (c.failure != nil || errors.As(err, new(wire.Status))) {
			return fmt.Errorf("it refused STARTTLS (%s); say tls: none to go without", err.Error())
		} else if err != nil {
			return err
		}
	}
	if err := c.LearnCapabilities(); err != nil {
		return err
	}
	// Cyrus and Courier ignore the address, so it would only cost them a round trip.
	if b.ForwardsByID() && origin.Client.IsValid() && c.Capabilities.Has("ID") && (b.Forward != "" || c.product != product.Cyrus && c.product != product.Courier) {
		_, err := c.Do(fmt.Appendf(nil,
			`ID ("x-originating-ip" "%s" "x-originating-port" "%d" "x-connected-ip" "%s" "x-connected-port" "%d" "x-session-id" "%s" "x-proxy-ttl" "%d")`,
			origin.Client.Addr().WithZone(""), origin.Client.Port(), origin.Local.Addr().WithZone(""), origin.Local.Port(), origin.Session, MaxHops-origin.Hops-1))
		return err
	}
	return nil
}

func (c *Conn) beforeGreeting(ctx context.Context, b *routing.Backend, origin Origin, config *tls.Config) error {
	if b.Forward == "proxy" {
		// Dovecot 2.4 takes the SSL TLV for active TLS, and then refuses STARTTLS.
		origin.TLS = origin.TLS && b.TLS != routing.TLSStartTLS
		if err := c.sendProxyHeader(origin); err != nil {
			return err
		}
	}
	if b.TLS == routing.TLSImplicit {
		return c.StartTLS(ctx, tls.Client, config)
	}
	return nil
}

func (c *Conn) sendProxyHeader(origin Origin) error {
	header := &proxyproto.Header{Version: 2, Command: proxyproto.LOCAL, TransportProtocol: proxyproto.UNSPEC}
	if origin.Client.IsValid() && origin.Local.IsValid() {
		header = proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(origin.Client), net.TCPAddrFromAddrPort(origin.Local))
	}
	if origin.TLS && header.Command.IsProxy() {
		// The client has used TLS, and no certificate of its own has been verified.
		ssl := proxyproto.TLV{Type: proxyproto.PP2_TYPE_SSL, Value: []byte{1, 0, 0, 0, 1}}
		if err := header.SetTLVs([]proxyproto.TLV{ssl}); err != nil {
			return err
		}
	}
	encoded, err := header.Format()
	c.Put(encoded)
	return err
}

func (c *Conn) readGreeting() error {
	greeting, err := c.Greeting()
	switch {
	case err != nil:
		return err
	case greeting.Kind == "PREAUTH":
		// It could neither start TLS nor say whether a password is right.
		return errors.New("it greeted with PREAUTH")
	case !greeting.OK():
		return fmt.Errorf("it greeted with %q", greeting.Error())
	}
	c.recognize(greeting.Text)
	if hostname, _, found := strings.Cut(greeting.Text, " "); found {
		c.hostname = strings.Clone(hostname)
	}
	return nil
}
