package control

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// A Cyrus is the IMAP session of one of Cyrus's admins.
type Cyrus struct {
	backend *routing.Backend
	login   backend.Login
	options *backend.Options

	mu      sync.Mutex
	conn    *backend.Conn
	dialect *backend.Dialect
}

func openCyrus(ctx context.Context, b *routing.Backend, login backend.Login, options *backend.Options) (*Cyrus, error) {
	c := &Cyrus{backend: b, login: login, options: options}
	return c, c.Use(ctx, func(*backend.Conn, *backend.Dialect) error { return nil })
}

// Use lends the administrator's session to work, which must not keep it. A
// session that has failed, or that Cyrus has ended for being idle, is opened anew.
func (c *Cyrus) Use(ctx context.Context, work func(*backend.Conn, *backend.Dialect) error) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil || c.conn.Within(ctx, func() error { return c.conn.Must([]byte("NOOP")) }) != nil {
		c.hangUp()
		if c.conn, err = backend.Dial(ctx, c.backend, c.options); err != nil {
			return err
		}
		if err := c.conn.Within(ctx, c.logIn); err != nil {
			c.hangUp()
			return err
		}
	}
	return c.conn.Within(ctx, func() error { return work(c.conn, c.dialect) })
}

func (c *Cyrus) logIn() (err error) {
	errNotCyrus := func() error {
		return fmt.Errorf("it needs a url, since the server is %s; only Cyrus is administered over IMAP", c.conn.Product())
	}
	if p := c.conn.Product(); p != product.Cyrus && p != product.Unknown {
		return errNotCyrus()
	}
	if _, err := c.conn.Login(c.login); err != nil {
		return fmt.Errorf("%s: %w", c.login.User, err)
	}
	if c.conn.Product() != product.Cyrus {
		return errNotCyrus()
	}
	// The entry's namespaces are an ordinary user's.
	if c.dialect, err = c.conn.Dialect(&routing.Backend{Flavor: "cyrus"}, false); err != nil {
		return err
	}
	// Anybody else could list only some of the users, and would be believed.
	isAdministrator, err := c.conn.IsCyrusAdministrator()
	if err == nil && !isAdministrator {
		return fmt.Errorf("%s is not among the admins in imapd.conf", c.login.User)
	}
	return err
}

// Close ends the session.
func (c *Cyrus) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hangUp()
}

func (c *Cyrus) hangUp() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// View returns how the administrator's session encodes names.
func (c *Cyrus) View(dialect *backend.Dialect, defaultDomain string) *namespace.View {
	return dialect.View(namespace.Viewer{User: c.login.User, DefaultDomain: defaultDomain, Admin: true})
}

// Users lists the owners of mailboxes, also any whose INBOX is gone.
func (c *Cyrus) Users(ctx context.Context) (users []string, err error) {
	err = c.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		view := c.View(dialect, "")
		seen := map[string]bool{}
		return conn.Must([]byte(`LIST "" *`), backend.Claim{Word: "LIST", Read: func(p *wire.Parser) error {
			p.Value()
			p.Space().Value()
			name, err := view.Parse(p.Space().AString())
			if owner := name.Owner(); err == nil && owner != "" && !seen[owner] {
				seen[owner], users = true, append(users, owner)
			}
			if len(users) > maxUsers {
				return errors.New("it has more than 10,000,000 users")
			}
			return nil
		}})
	})
	slices.Sort(users)
	return users, err
}

// HasAccount reports whether a user has an INBOX.
func (c *Cyrus) HasAccount(ctx context.Context, user string) (bool, error) {
	mailboxes, err := c.mailboxes(ctx, user)
	return slices.ContainsFunc(mailboxes, func(row listing.Row) bool { return row.Name.IsRoot() }), err
}

// MayHoldMail reports whether a user has any mailbox.
func (c *Cyrus) MayHoldMail(ctx context.Context, user string) (bool, error) {
	mailboxes, err := c.mailboxes(ctx, user)
	return len(mailboxes) > 0, err
}

func (c *Cyrus) mailboxes(ctx context.Context, user string) (rows []listing.Row, err error) {
	root := namespace.Inbox(strings.ToLower(user))
	err = c.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		rows, err = conn.List(c.View(dialect, ""), []namespace.Scope{{Root: root}}, false, backend.MaxMailboxes)
		return err
	})
	return slices.DeleteFunc(rows, func(row listing.Row) bool { return !root.Contains(row.Name) || !row.Selectable() }), err
}

// SetQuota sets the limits of a mailbox and all below it, given as SETQUOTA takes them.
func (c *Cyrus) SetQuota(ctx context.Context, name namespace.Name, defaultDomain, limits string) error {
	return c.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		encodedName, ok := c.View(dialect, defaultDomain).Encode(name)
		if !ok {
			return fmt.Errorf("%s cannot see it", c.login.User)
		}
		return conn.Must(append(wire.Command("SETQUOTA", encodedName), " "+limits...))
	})
}

// EnsureAccount creates a user's INBOX, unless it exists.
func (c *Cyrus) EnsureAccount(ctx context.Context, user string) error {
	if exists, err := c.HasAccount(ctx, user); exists || err != nil {
		return err
	}
	return c.Use(ctx, func(conn *backend.Conn, dialect *backend.Dialect) error {
		encodedName, _ := c.View(dialect, "").Encode(namespace.Inbox(strings.ToLower(user))) // The server refuses the empty name too.
		return conn.Must(wire.Command("CREATE", encodedName))
	})
}
