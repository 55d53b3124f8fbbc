package backend

import (
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// A Dialect is how one server names mailboxes.
type Dialect struct {
	Layout *namespace.Layout
	Cyrus  bool
	// Hostname is the name that Cyrus expects in its URLs.
	Hostname string
	// Usage is nil for Cyrus, whose conventions are fixed.
	Usage *namespace.Usage
}

// View returns the server's view for a user.
func (d *Dialect) View(viewer namespace.Viewer) *namespace.View {
	viewer.UTF8 = false // No backend is ever asked to enable it.
	return namespace.BackendView(d.Layout, viewer, d.Cyrus).WithUsage(d.Usage)
}

// Dialect asks a server, after login, how it names mailboxes. What the
// backend's entry states takes precedence. qualified says that login names
// carry a domain on this connection.
func (c *Conn) Dialect(b *routing.Backend, qualified bool) (*Dialect, error) {
	cyrus := c.product == product.Cyrus && b.Flavor != "other"
	d := &Dialect{Cyrus: cyrus}
	switch {
	case cyrus:
		d.Hostname = c.hostname
	case c.member != nil:
		d.Usage = &c.member.usage
	default:
		d.Usage = new(namespace.Usage)
	}
	if b.Namespaces != nil && b.Namespaces.IsComplete() {
		d.Layout = b.Namespaces
		return d, nil
	}
	spaces, err := c.namespaces()
	if err != nil {
		return nil, err
	}
	d.Layout = namespace.DiscoverLayout(spaces)
	if d.Layout.QualifyUsers = qualified && !cyrus; cyrus {
		d.Layout.AddCyrusSpaces()
	}
	if stated := b.Namespaces; stated != nil {
		d.Layout.AltFolders, d.Layout.ExplicitInbox = stated.AltFolders, stated.ExplicitInbox
		d.Layout.Disable = stated.Disable
		d.Layout.QualifyUsers = d.Layout.QualifyUsers || stated.QualifyUsers
	}
	return d, nil
}

func (c *Conn) namespaces() (spaces []namespace.Space, err error) {
	if !c.Capabilities.Has("NAMESPACE") && !c.Capabilities.Has("IMAP4REV2") {
		space := namespace.Space{Class: namespace.Personal}
		_, err := c.Do([]byte(`LIST "" ""`), Claim{"LIST", func(p *wire.Parser) error {
			p.Value()
			space.Delimiter, _ = p.Space().NString()
			return nil
		}})
		return []namespace.Space{space}, err
	}
	status, err := c.Do([]byte("NAMESPACE"), Claim{"NAMESPACE", func(p *wire.Parser) error {
		spaces = namespace.ParseSpaces(p)
		return nil
	}})
	if err == nil && !status.OK() {
		err = c.Fail(errors.New("it refused NAMESPACE"))
	}
	return spaces, err
}
