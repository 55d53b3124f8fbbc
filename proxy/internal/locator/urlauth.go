package locator

import (
	"cmp"
	"net"
	neturl "net/url"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// ErrBadURL is the answer for a URL that no backend of the cluster could have authorized.
var ErrBadURL = wire.Bad("That is not a URLAUTH URL of a message here")

// LocateURL finds the backend of a URLAUTH URL, and the URL's text there. Names
// in a URL are those of the user in it, while the login stays the account's own.
//
// A token covers the text of its URL (RFC 4467). The backend's text depends
// only on the client's, so the token holds for whoever presents the URL,
// through any proxy.
func (l *Locator) LocateURL(text string) (c *connpool.Connection, backendURL string, err error) {
	url, err := imapurl.Parse(text)
	if err != nil || url.Access == "" || len(url.Mailbox) > l.env.Limits().MailboxName {
		return nil, "", ErrBadURL
	}
	owner, ok := l.env.UserNamed(url.User)
	_, _, after, err := imapurl.Cut(text)
	if !ok || err != nil {
		return nil, "", ErrBadURL
	}
	m := Mailbox{}
	if m.Name, err = owner.View().ParseText(url.Mailbox); err != nil {
		return nil, "", ErrBadURL
	}
	if err := l.Lookup(&m); err != nil {
		return nil, "", err
	}
	if err := l.connectFor(&m, access.Write); err != nil { // Keys are kept where mail is written.
		return nil, "", err
	}
	if c, err = l.pool.WithoutCommand(m.Connection); err != nil {
		return nil, "", err
	}
	own, err := l.pool.GetNames(c)
	if err != nil {
		return nil, "", err
	}
	mailbox, ok := backend.NewNames(c.Backend(), own.Dialect(), owner.View().Viewer()).ToBackendText(l.env.Table, m.Match, m.Name)
	if !ok {
		return nil, "", ErrBadURL
	}
	// A backend that has announced its host name requires it. Others accept no port.
	host, _, _ := net.SplitHostPort(url.Address())
	there := imapurl.URL{User: owner.Name(), Auth: url.Auth, Host: cmp.Or(own.Dialect().Hostname, host), Mailbox: mailbox}
	return c, there.String() + l.withLoginName(after), nil
}

// withLoginName encodes the user in a URL's access identifier as backends know
// that user. tail is what follows the URL's mailbox.
func (l *Locator) withLoginName(tail string) string {
	at := strings.LastIndexByte(tail, ';')
	key, rest, named := strings.Cut(tail[at:], "+")
	if !named {
		return tail
	}
	escaped, _, _ := strings.Cut(rest, ":")
	name, err := neturl.PathUnescape(escaped)
	u, ok := l.env.UserNamed(name)
	if err != nil || !ok || u.Name() == name {
		return tail
	}
	return tail[:at] + key + "+" + neturl.QueryEscape(u.Name()) + rest[len(escaped):]
}
