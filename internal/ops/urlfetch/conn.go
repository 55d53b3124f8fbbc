package urlfetch

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"regexp"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

const (
	// maxResponse bounds any response but the text of a message.
	maxResponse = 64 << 20
	// implicitTLSPort is that of RFC 8314.
	implicitTLSPort = "993"
)

// A conn is a connection to one server.
type conn struct {
	*backend.Conn
	loopback, preauthenticated bool
	release                    func() bool
}

// connect reads the greeting, and starts TLS where it can.
func (f *Fetcher) connect(ctx context.Context, u *imapurl.URL) (*conn, error) {
	dial := f.Dial
	if dial == nil {
		dial = (&net.Dialer{Timeout: f.Timeout}).DialContext
	}
	socket, err := dial(ctx, "tcp", u.Address())
	if err != nil {
		return nil, err
	}
	peer, _ := socket.RemoteAddr().(*net.TCPAddr)
	options := &backend.Options{Timeout: f.Timeout, HeldResponse: maxResponse, ResponseLine: maxResponse}
	c := &conn{Conn: backend.Attach(socket, options), loopback: peer != nil && peer.IP.IsLoopback()}
	c.release = context.AfterFunc(ctx, c.Abort)
	if err := f.greet(ctx, c, u); err != nil {
		c.Retire()
		c.close()
		return nil, err
	}
	return c, nil
}

func (f *Fetcher) greet(ctx context.Context, c *conn, u *imapurl.URL) error {
	host, port, _ := net.SplitHostPort(u.Address())
	config := &tls.Config{ServerName: host, RootCAs: f.Roots}
	if f.ImplicitTLS || port == implicitTLSPort {
		ctx, cancel := context.WithTimeout(ctx, f.Timeout)
		defer cancel()
		if err := c.StartTLS(ctx, tls.Client, config); err != nil {
			return err
		}
	}
	greeting, err := c.Greeting()
	if err != nil {
		return err
	}
	if c.preauthenticated = greeting.Kind == "PREAUTH"; !greeting.OK() && !c.preauthenticated {
		return greeting
	}
	if err := c.LearnCapabilities(); err != nil {
		return err
	}
	// A certificate is seldom made out to loopback, where TLS protects nothing.
	needless := c.loopback && f.Roots == nil && !c.can("LOGINDISABLED")
	if c.Secure() || c.preauthenticated || !c.can("STARTTLS") || needless {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, f.Timeout)
	defer cancel()
	if err := c.UpgradeToTLS(ctx, config); err != nil {
		return err
	}
	return c.LearnCapabilities()
}

func (c *conn) close() {
	c.Close()
	c.release()
}

func (c *conn) can(capability string) bool { return c.Capabilities.Has(capability) }

// download runs a command, and streams to w the string that follows before in
// a response. It reports false if there is none, or NIL.
func (c *conn) download(w io.Writer, command []byte, before *regexp.Regexp) (found bool, err error) {
	c.Unclaimed = func(head wire.Head) error {
		if head.IsText() {
			return c.Discard(head)
		}
		held, err := c.streamString(w, before)
		if found = found || held; err != nil {
			return c.Fail(err)
		}
		return nil
	}
	defer func() { c.Unclaimed = nil }()
	err = c.Must(command)
	return found, err
}

// streamString is download for the next response.
func (c *conn) streamString(w io.Writer, before *regexp.Regexp) (found bool, err error) {
	for {
		line, err := c.ReadLine(nil, maxResponse)
		if err != nil {
			return found, err
		}
		literal, err := wire.TrailingLiteral(line)
		if err != nil {
			return found, err
		}
		sink := io.Discard
		if at := before.FindIndex(line); at != nil && at[1] == literal.Start {
			sink, found = w, true
		} else if at != nil {
			p := wire.NewParser(line[at[1]:])
			var text string
			text, found = p.NString()
			_, err = io.WriteString(w, text)
		}
		if err != nil || !literal.Present() {
			return found, err
		}
		if err := c.WriteLiteral(sink, literal.Size); err != nil {
			return found, err
		}
	}
}
